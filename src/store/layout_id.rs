//! Names one layout of a key domain.

use super::{Address, Kind};
use crate::pg::process::server;
use serde::{Deserialize, Serialize};
use tkhist_core::key;

/// Two keys can be joined if they have the same. This is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId {
    pub domain: i64,
    pub number: u32,
}

impl LayoutId {
    /// Domains are ordered by id wherever an order matters. It starts with `rank`, so that the same
    /// schema gets the same order every time.
    pub fn of_new_domain(rank: u16) -> Self {
        Self { domain: (u64::from(rank) << 47 | server::random_id() as u64 >> 17) as i64, number: 0 }.next()
    }

    pub fn rank_of(name: &str) -> u16 {
        key::from_bytes(name.as_bytes()) as u16
    }

    /// Another layout of the same domain.
    pub fn next(self) -> Self {
        Self { number: server::random_id() as u32 >> 1, ..self }
    }

    pub fn address(self) -> Address {
        Address { build: self.domain, kind: Kind::Domain, object: self.number, stamp: 0 }
    }
}
