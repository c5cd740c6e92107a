//! Keeps the state that a planning reads in place until the planning ends.

use super::state::{DomainState, TableState};
use crate::pg::optimizer::query::Root;
use crate::store::Address;
use std::cell::RefCell;
use tkhist_estimate::Reason;

type Opened<'p, T> = RefCell<Vec<(Address, &'p T)>>;

pub struct StateInUse<'p> {
    root: Root<'p>,
    tables: Opened<'p, TableState>,
    domains: Opened<'p, DomainState>,
}

impl<'p> StateInUse<'p> {
    pub fn new(root: Root<'p>) -> Self {
        Self { root, tables: RefCell::default(), domains: RefCell::default() }
    }

    pub fn table(&self, address: Address) -> Result<&'p TableState, Reason> {
        self.open_once(&self.tables, address, || TableState::open(address))
    }

    pub fn domain(&self, table: &TableState, key: usize) -> Result<&'p DomainState, Reason> {
        let domain = self.open_once(&self.domains, table.domain_address(key), || table.open_domain(key))?;
        // Opening checked this only for the first table that asked.
        if table.table().lines_up(key, domain.domain()) { Ok(domain) } else { Err(Reason::Unreadable) }
    }

    fn open_once<T: 'static>(
        &self,
        opened: &Opened<'p, T>,
        address: Address,
        open: impl FnOnce() -> Result<T, Reason>,
    ) -> Result<&'p T, Reason> {
        if let Some(&(_, state)) = opened.borrow().iter().find(|(known, _)| *known == address) {
            return Ok(state);
        }
        let state = self.root.keep(open()?);
        opened.borrow_mut().push((address, state));
        Ok(state)
    }
}
