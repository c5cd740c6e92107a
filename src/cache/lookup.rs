//! What this backend has learnt about each table from the catalogs, until they change.
//!
//! A build or a drop invalidates its tables' relation cache entries, as DDL does by itself.

use super::binding::Binding;
use super::bounds::{ColumnCounts, Size};
use super::state::{self, TableState};
use super::turnover::Turnover;
use crate::pg::process::events;
use crate::pg::xact::reading;
use crate::store::exclusions::Exclusions;
use crate::store::horizon::Horizon;
use crate::store::origin::{Activity, Described, Part};
use crate::store::{Address, Membership, read, tables};
use hashbrown::HashMap;
use parking_lot::Mutex;
use pgrx::pg_sys::Oid;
use std::cmp::Reverse;
use std::sync::{Arc, LazyLock};
use tkhist_estimate::Reason;

const MOST_TABLES: usize = 4096;

#[derive(Default)]
struct Known {
    memberships: Option<Result<Arc<[Membership]>, Reason>>,
    excluded: Option<Arc<[i16]>>,
    binding: Option<(Address, Option<Arc<Binding>>)>,
    /// With the number of ANALYZE messages that had come when it was read.
    activity: Option<(u64, Activity)>,
    turnover: Option<((Horizon, Activity), Turnover)>,
    /// With that number, and the table's pages.
    size: Option<((u64, u32), Size)>,
    counts: Vec<(i16, Arc<ColumnCounts>)>,
}

#[derive(Default)]
struct Tables {
    known: HashMap<Oid, Known>,
    exclusions: Option<Arc<Exclusions>>,
    /// Counts invalidations, to notice one that arrives during a lookup.
    generation: u64,
    analyzes: u64,
    /// DROP EXTENSION and changes to exclusions are announced for this table only.
    members_table: Option<Oid>,
    has_warned: bool,
}

/// Never held across a call into PostgreSQL, which may run the callbacks below.
static TABLES: LazyLock<Mutex<Tables>> = LazyLock::new(Mutex::default);

pub fn listen() {
    events::on_relation_change(|table| {
        state::note_change(table);
        let mut tables = TABLES.lock();
        tables.generation += 1;
        match table.filter(|_| table != tables.members_table) {
            Some(table) => _ = tables.known.remove(&table),
            None => {
                tables.known.clear();
                tables.exclusions = None;
            }
        }
    });
    // The counters of changes matter from the moment that PostgreSQL's statistics are the fresher.
    events::on_analyze(|| TABLES.lock().analyzes += 1);
}

fn cached<T: Clone>(
    table: Oid,
    recall: impl FnOnce(&Known) -> Option<T>,
    look_up: impl FnOnce() -> Option<T>,
    note: impl FnOnce(&mut Known, T),
) -> Option<T> {
    let generation = {
        let tables = TABLES.lock();
        if let Some(value) = tables.known.get(&table).and_then(recall) {
            return Some(value);
        }
        tables.generation
    };
    let value = look_up()?;
    let mut tables = TABLES.lock();
    if tables.generation == generation {
        if tables.known.len() >= MOST_TABLES {
            tables.known.clear();
        }
        note(tables.known.entry(table).or_default(), value.clone());
    }
    Some(value)
}

/// The builds that cover the table.
pub fn memberships(table: Oid) -> Result<Arc<[Membership]>, Reason> {
    let look_up = || {
        let members_table = tables::find(tables::MEMBERS);
        TABLES.lock().members_table = members_table;
        if members_table.is_none() {
            return Some(Ok(Arc::default()));
        }
        match reading::attempt(|_| read::memberships(table)) {
            Ok(found) => found.ok().map(|found| Ok(Arc::from(found))),
            Err(error) => {
                if !std::mem::replace(&mut TABLES.lock().has_warned, true) {
                    state::unreadable(table, &error.message())
                        .hint("Drop and create the extension, and build again.")
                        .warn();
                }
                Some(Err(Reason::Unreadable))
            }
        }
    };
    cached(table, |known| known.memberships.clone(), look_up, |known, found| known.memberships = Some(found))
        .unwrap_or(Err(Reason::Busy))
}

/// The numbers of the table's columns that are excluded now. `None` if that cannot be told at once.
pub fn excluded_columns(table: Oid) -> Option<Arc<[i16]>> {
    let look_up = || Some(Arc::from(exclusions()?.of(table)));
    cached(table, |known| known.excluded.clone(), look_up, |known, excluded| known.excluded = Some(excluded))
}

fn exclusions() -> Option<Arc<Exclusions>> {
    let generation = match &*TABLES.lock() {
        Tables { exclusions: Some(known), .. } => return Some(known.clone()),
        tables => tables.generation,
    };
    let members_table = tables::find(tables::MEMBERS);
    TABLES.lock().members_table = members_table;
    let read = Arc::new(reading::attempt(|_| Exclusions::read()).ok()?.ok()?);
    let mut tables = TABLES.lock();
    // Nothing would announce that the extension was created.
    if tables.generation == generation && members_table.is_some() {
        tables.exclusions = Some(read.clone());
    }
    Some(read)
}

pub fn has_state(table: Oid) -> bool {
    memberships(table).is_ok_and(|memberships| !memberships.is_empty())
}

/// The blob to use for each table of a query. Where several builds have a copy of one, it takes the
/// build that covers most, and else the one whose copy other builds count on.
pub fn addresses(tables: &[Oid]) -> Vec<Result<Address, Reason>> {
    let tables: Vec<_> = tables.iter().map(|&table| memberships(table)).collect();
    let all = || tables.iter().filter_map(|memberships| memberships.as_deref().ok()).flatten();
    let merit = |candidate: &&Membership| {
        (
            all().filter(|other| other.address.build == candidate.address.build).count(),
            candidate.is_home,
            Reverse(candidate.address.build),
        )
    };
    let choose = |memberships: &[Membership]| match memberships {
        [only] => Ok(only.address),
        several => several.iter().max_by_key(merit).map(|chosen| chosen.address).ok_or(Reason::NoState),
    };
    tables.iter().map(|memberships| choose(memberships.as_deref().map_err(|&reason| reason)?)).collect()
}

/// `None` if the state is not this table's.
pub fn binding(table: Oid, state: &TableState) -> Option<Arc<Binding>> {
    cached(
        table,
        |known| known.binding.clone().filter(|(address, _)| *address == state.address).map(|(_, binding)| binding),
        || Some(bind(table, state.address.object.into(), &state.described).map(Arc::new)),
        |known, binding| known.binding = Some((state.address, binding)),
    )?
}

/// As [`binding`], but worked out anew.
pub fn bind(table: Oid, root: Oid, described: &Described) -> Option<Binding> {
    Binding::new(table, root, described, turnover)
}

pub fn activity(table: Oid) -> Option<Activity> {
    let analyzes = TABLES.lock().analyzes;
    cached(
        table,
        |known| known.activity.filter(|(read_at, _)| *read_at == analyzes).map(|(_, activity)| activity),
        || Activity::current(table),
        |known, activity| known.activity = Some((analyzes, activity)),
    )
}

pub(super) fn size(table: Oid, pages: u32, measure: impl FnOnce() -> Option<Size>) -> Option<Size> {
    let occasion = (TABLES.lock().analyzes, pages);
    cached(
        table,
        |known| known.size.filter(|(measured_at, _)| *measured_at == occasion).map(|(_, size)| size),
        measure,
        |known, size| known.size = Some((occasion, size)),
    )
}

pub(super) fn counts(
    table: Oid,
    column: i16,
    read: impl FnOnce() -> Option<ColumnCounts>,
) -> Option<Arc<ColumnCounts>> {
    cached(
        table,
        |known| known.counts.iter().find(|(number, _)| *number == column).map(|(_, counts)| counts.clone()),
        || read().map(Arc::new),
        |known, counts| known.counts.push((column, counts)),
    )
}

/// Measured again whenever the table's activity is no longer `now`.
pub fn turnover(part: &Part, now: &Activity) -> Option<Turnover> {
    let occasion = (part.horizon, *now);
    cached(
        part.table.into(),
        |known| known.turnover.filter(|(measured_at, _)| *measured_at == occasion).map(|(_, turnover)| turnover),
        || Turnover::measure(part),
        |known, turnover| known.turnover = Some((occasion, turnover)),
    )
}
