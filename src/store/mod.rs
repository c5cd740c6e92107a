//! The durable copy of the state: rows in the extension's own heaps.
//!
//! `stored_builds` holds each build's options, `state` the blobs, and `members` tells which build
//! covers a table. A build or a drop is therefore as transactional and as durable as any other write.

pub mod attempts;
pub mod buffer;
pub mod builds;
pub mod clear;
pub mod domains;
pub mod dumped;
pub mod exclusions;
pub mod format_1;
pub mod horizon;
pub mod layout_id;
pub mod log;
pub mod new_table;
pub mod origin;
pub mod read;
pub mod restored;
pub mod small_table;
pub mod survey;
pub mod tables;
pub mod write;

use pgrx::pg_sys::Oid;

/// Names one immutable blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    /// The id of a table's build, or that of a domain.
    pub build: i64,
    pub kind: Kind,
    /// A table's OID, or the number of a domain's layout.
    pub object: u32,
    /// Random, and new with any change. 0 stands for whichever version of a layout is current.
    pub stamp: i64,
}

/// What a row of `state` is. Format 1 also had kinds 3 to 5, for its folds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Table = 1,
    /// Filed under a build and a number within it, with the stamp of its tables.
    DomainOfFormat1 = 2,
    Domain = 6,
    KeyMap = 7,
    /// Says that the table `object` of the build `stamp` counts on layout `bytes` of a domain.
    Link = 8,
    /// What the worker found when it last looked at a build.
    Mark = 9,
    /// Why the worker has not refreshed the table `object`.
    Obstacle = 10,
}

/// One build's cover of a table or a partition.
#[derive(Clone, Copy, Debug)]
pub struct Membership {
    /// The blob of the table, or of its root.
    pub address: Address,
    /// Whether the table is in the schema that was built, rather than referenced from it.
    pub is_home: bool,
}

impl Membership {
    pub fn root(&self) -> Oid {
        Oid::from(self.address.object)
    }
}
