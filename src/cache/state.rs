//! Finds a blob in shared memory, or loads it there.

use super::{arena, damage, shared};
use crate::pg::entry::error::Report;
use crate::pg::process::arena::Pin;
use crate::pg::schema::catalog;
use crate::pg::xact::{reading, transaction};
use crate::store::origin::{Described, Origin};
use crate::store::{Address, Kind, read, tables};
use hashbrown::HashMap;
use parking_lot::Mutex;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use tkhist_core::format::{self, Blob, Damage};
use tkhist_core::synopsis::{Domain, DomainDescription, Table};
use tkhist_estimate::Reason;

/// A backend keeps the small descriptions of this many tables.
const MOST_DESCRIPTIONS: usize = 256;
const MOST_STAMPS: usize = 4096;
/// Without shared memory, a backend keeps this many bytes of blobs.
const MOST_PRIVATE_BYTES: usize = 64 << 20;
/// Memory can come free, and an error in reading can pass.
const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Local {
    /// Blobs that are not committed yet, or all of them if the library is not preloaded.
    private: HashMap<Address, Arc<Blob>>,
    described: HashMap<Address, Arc<Described>>,
    /// Blobs that could not be had, so that the user is warned once.
    failed: HashMap<Address, (Reason, Instant)>,
    /// The stamp that each layout of a domain had when it was last loaded. A layout that gains keys
    /// gets another, which is announced as a change of `state_table`.
    stamps: HashMap<Address, i64>,
    state_table: Option<Oid>,
    /// Counts those announcements, to notice one that arrives during a load.
    generation: u64,
}

/// Never held across a call into PostgreSQL.
static LOCAL: LazyLock<Mutex<Local>> = LazyLock::new(Mutex::default);

/// Keeps a blob in place.
enum Held {
    Shared(Pin),
    Private(Arc<Blob>),
}

impl Held {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Shared(pin) => pin.bytes(),
            Self::Private(blob) => blob,
        }
    }
}

pub struct TableState {
    pub address: Address,
    pub described: Arc<Described>,
    held: Held,
}

impl TableState {
    pub fn open(address: Address) -> Result<Self, Reason> {
        let held = fetch(address, address.object.into())?;
        let known = LOCAL.lock().described.get(&address).cloned();
        let described = match known {
            Some(described) => described,
            None => {
                let described =
                    Arc::new(format::describe(held.bytes()).and_then(Described::new).map_err(|_| Reason::Unreadable)?);
                let mut local = LOCAL.lock();
                if local.described.len() >= MOST_DESCRIPTIONS {
                    local.described.clear();
                }
                local.described.retain(|other, _| (other.build, other.object) != (address.build, address.object));
                local.described.insert(address, described.clone());
                described
            }
        };
        Ok(Self { address, described, held })
    }

    pub fn table(&self) -> Table<'_> {
        Table::new(&self.described.table, self.held.bytes())
    }

    pub fn bytes(&self) -> &[u8] {
        self.held.bytes()
    }

    pub fn origin(&self) -> &Origin {
        &self.described.origin
    }

    pub fn domain_address(&self, key: usize) -> Address {
        self.described.domain_address(self.address, key)
    }

    pub fn open_domain(&self, key: usize) -> Result<DomainState, Reason> {
        let held = fetch(self.domain_address(key), self.address.object.into())?;
        let state = DomainState { description: format::describe(held.bytes()).map_err(|_| Reason::Unreadable)?, held };
        if self.table().lines_up(key, state.domain()) { Ok(state) } else { Err(Reason::Unreadable) }
    }
}

pub struct DomainState {
    description: DomainDescription,
    held: Held,
}

impl DomainState {
    pub fn bytes(&self) -> &[u8] {
        self.held.bytes()
    }

    pub fn domain(&self) -> Domain<'_> {
        Domain::new(&self.description, self.held.bytes())
    }
}

/// Call this for each relation that changes, with `None` for all.
pub(super) fn note_change(relation: Option<Oid>) {
    let mut local = LOCAL.lock();
    if relation.is_none() || relation == local.state_table {
        local.stamps.clear();
        local.generation += 1;
    }
}

/// Lets go of the blobs that an ended transaction had written.
pub fn forget_uncommitted() {
    if shared::exists() {
        LOCAL.lock().private.clear();
    }
}

/// `table` is named in warnings.
fn fetch(address: Address, table: Oid) -> Result<Held, Reason> {
    let stamp = if address.stamp == 0 { LOCAL.lock().stamps.get(&address).copied() } else { Some(address.stamp) };
    if let Some(held) = stamp.and_then(|stamp| find(Address { stamp, ..address })) {
        return Ok(held);
    }
    match LOCAL.lock().failed.get(&address) {
        Some(&(reason, since)) if since.elapsed() < RETRY_AFTER => return Err(reason),
        _ => {}
    }
    let (reason, report) = match load(address) {
        Ok(held) => return Ok(held),
        Err(Failure::Busy) => return Err(Reason::Busy),
        Err(Failure::Unreadable(why)) => (Reason::Unreadable, unreadable(table, &why)),
        Err(Failure::Full(bytes)) => (Reason::MemoryFull, full(table, bytes)),
    };
    // One message speaks for all the blobs that fail alike.
    let is_news = {
        let failed = &mut LOCAL.lock().failed;
        let is_news = failed.values().all(|(why, _)| *why != reason);
        failed.retain(|other, _| Address { stamp: address.stamp, ..*other } != address);
        failed.insert(address, (reason, Instant::now()));
        is_news
    };
    match reason {
        _ if !is_news => {}
        // The application can do nothing about it.
        Reason::MemoryFull => report.log(),
        _ => report.warn(),
    }
    Err(reason)
}

fn find(address: Address) -> Option<Held> {
    let private = || LOCAL.lock().private.get(&address).cloned().map(Held::Private);
    arena::pin(shared::name(address)).map(Held::Shared).or_else(private)
}

enum Failure {
    Busy,
    Unreadable(String),
    Full(usize),
}

fn load(wanted: Address) -> Result<Held, Failure> {
    // Reading a wide value needs a snapshot.
    if !transaction::has_snapshot() {
        // Its stamp is not wide, and finds a blob that is in memory already.
        let stamp = read::stored(wanted, |stored| stored.stamp()).ok().flatten();
        return stamp.and_then(|stamp| find(Address { stamp, ..wanted })).ok_or(Failure::Busy);
    }
    let state_table = tables::find(tables::STATE);
    let generation = {
        let mut local = LOCAL.lock();
        local.state_table = state_table;
        local.generation
    };
    let take = |stored: read::Stored<'_>| {
        let address = Address { stamp: stored.stamp(), ..wanted };
        if wanted.stamp == 0 {
            note_stamp(address, generation);
        }
        if let Some(held) = find(address) {
            return Ok(held);
        }
        let is_shared = stored.is_committed() && shared::exists();
        if is_shared && !arena::has_room(shared::name(address), stored.bytes()) {
            return Err(Failure::Full(stored.bytes()));
        }
        let blob = stored.blob();
        if let Err(why) = verify(address.kind, &blob) {
            damage::note(address.stamp);
            return Err(Failure::Unreadable(why.to_string()));
        }
        if is_shared {
            arena::publish(shared::name(address), &blob).map(Held::Shared).ok_or(Failure::Full(blob.len()))
        } else {
            Ok(keep_private(address, blob))
        }
    };
    match reading::attempt(|_| read::stored(wanted, take)) {
        Ok(Ok(Some(outcome))) => outcome,
        Ok(Ok(None) | Err(read::Busy)) => Err(Failure::Busy),
        Err(error) => Err(Failure::Unreadable(error.message())),
    }
}

fn note_stamp(address: Address, generation: u64) {
    let mut local = LOCAL.lock();
    if local.stamps.len() >= MOST_STAMPS {
        local.stamps.clear();
    }
    if local.generation == generation {
        local.stamps.insert(Address { stamp: 0, ..address }, address.stamp);
    }
}

fn verify(kind: Kind, blob: &Blob) -> Result<(), Damage> {
    match kind {
        Kind::Table => Described::new(format::verify(blob)?).map(drop),
        _ => format::verify::<DomainDescription>(blob).map(drop),
    }
}

fn keep_private(address: Address, blob: Blob) -> Held {
    let blob = Arc::new(blob);
    let private = &mut LOCAL.lock().private;
    private.retain(|other, _| (other.build, other.kind, other.object) != (address.build, address.kind, address.object));
    if private.values().map(|blob| blob.len()).sum::<usize>() > MOST_PRIVATE_BYTES {
        private.clear();
    }
    private.insert(address, blob.clone());
    Held::Private(blob)
}

pub(super) fn unreadable(table: Oid, why: &str) -> Report {
    Report::new(
        PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
        format!("tkhist cannot read its state for table {}", catalog::table_name(table)),
    )
    .detail(format!("PostgreSQL's own estimates are used, because {why}."))
    .hint("Rebuild the table's schema with tkhist_build.")
}

fn full(table: Oid, bytes: usize) -> Report {
    Report::new(PgSqlErrorCode::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, "tkhist's shared memory is full")
        .detail(format!(
            "PostgreSQL's own estimates are used where state does not fit, such as {} kB for table {}.",
            bytes.div_ceil(1024),
            catalog::table_name(table)
        ))
        .hint("Raise tkhist.shared_memory and restart, or build with a smaller sample_rows.")
}
