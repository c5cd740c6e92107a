//! Keeps the state that a planning reads in place until the planning ends.

use super::state::{DomainState, TableState};
use crate::pg::process::keeper::Keeper;
use crate::reason::Reason;
use crate::store::Address;
use tkhist_core::synopsis::Domain;

/// What it lends must not leave the planning, which drops this last.
#[derive(Default)]
pub struct StateInUse {
    tables: Keeper<Address, TableState>,
    domains: Keeper<Address, DomainState>,
}

impl StateInUse {
    pub fn table(&self, address: Address) -> Result<&'static TableState, Reason> {
        self.tables.lend(address, || TableState::open(address))
    }

    pub fn domain(&self, table: &TableState, key: usize) -> Result<Domain<'static>, Reason> {
        let domain = self.domains.lend(table.domain_address(key), || table.open_domain(key))?.domain();
        // Opening checked this only for the first table that asked.
        if table.table().lines_up(key, domain) { Ok(domain) } else { Err(Reason::Unreadable) }
    }
}
