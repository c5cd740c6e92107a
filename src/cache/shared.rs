//! The state's place in shared memory: `tkhist.shared_memory` bytes for all databases.

use super::arena;
use crate::pg::process::server;
use crate::settings;
use crate::store::{Address, Kind};
use hashbrown::HashMap;
use tkhist_core::directory::Name;

pub use crate::pg::process::arena::{capacity, exists};
pub use arena::used_bytes;

pub fn request() {
    arena::request(settings::SHARED_MEMORY_KB.get() as usize * 1024);
}

pub(super) fn name(Address { build, kind, object, stamp }: Address) -> Name {
    // A domain's layouts are versions of one blob, so that each takes the place of the last.
    let object = if kind == Kind::Domain { 0 } else { object };
    Name { build, database: server::database_id().to_u32(), object, kind: kind as u64, stamp }
}

/// What shared memory holds and could take at one moment.
pub struct Room {
    /// The stamp of each blob, by its name without one.
    held: HashMap<Name, i64>,
    most_bytes: usize,
}

impl Room {
    pub fn survey() -> Self {
        let (held, most_bytes) = arena::survey().unwrap_or((Vec::new(), usize::MAX));
        Self { held: held.into_iter().map(|name| (Name { stamp: 0, ..name }, name.stamp)).collect(), most_bytes }
    }

    /// Whether the blob is there, or could be loaded.
    pub fn takes(&self, address: Address, bytes: usize) -> bool {
        let name = name(address);
        let has_a_version = || self.held.contains_key(&Name { stamp: 0, ..name });
        bytes <= self.most_bytes
            || has_a_version()
                && (self.held[&Name { stamp: 0, ..name }] == name.stamp
                    || arena::pin(name).is_some()
                    || arena::has_room(name, bytes))
    }
}
