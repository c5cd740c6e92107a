//! The durable copy of the state: rows in the extension's own tables.
//!
//! `builds` holds each build's options, `state` its blobs, and `members` tells which build covers
//! a table. A build or a drop is therefore as transactional and as replicated as any other write.

pub mod attempts;
pub mod builds;
pub mod exclusions;
pub mod folded;
pub mod horizon;
pub mod log;
pub mod origin;
pub mod read;
pub mod survey;
pub mod tables;
pub mod write;

use pgrx::pg_sys::Oid;

/// Names one immutable blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub build: i64,
    pub kind: Kind,
    /// A table's OID, or a domain's number within the build.
    pub object: u32,
    /// Random, and the same for the blobs that share their slots. Any change brings a new one.
    pub stamp: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Table = 1,
    Domain = 2,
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

pub fn random_id() -> i64 {
    let mut bytes = [0; 8];
    // SAFETY: fills the buffer, and leaves the user's seeded `random()` alone.
    assert!(unsafe { pgrx::pg_sys::pg_strong_random(bytes.as_mut_ptr().cast(), bytes.len()) }, "no random numbers");
    i64::from_ne_bytes(bytes)
}
