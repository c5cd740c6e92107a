//! Keeps the state that a planning reads in place until the planning ends.

use super::{DomainState, TableState};
use crate::reason::Reason;
use crate::store::Address;
use std::cell::RefCell;
use std::rc::Rc;
use tkhist_core::synopsis::Domain;

/// What it lends is marked `'static` so that the planning can hold it beside this. It must
/// not leave that planning, which drops this last.
#[derive(Default)]
pub struct StateInUse {
    tables: RefCell<Vec<Rc<TableState>>>,
    domains: RefCell<Vec<(Address, Rc<DomainState>)>>,
}

impl StateInUse {
    pub fn table(&self, address: Address) -> Result<&'static TableState, Reason> {
        let known = self.tables.borrow().iter().find(|state| state.address == address).map(Rc::as_ptr);
        let state = known.map_or_else(
            || {
                let state = Rc::new(TableState::open(address)?);
                self.tables.borrow_mut().push(state.clone());
                Ok(Rc::as_ptr(&state))
            },
            Ok,
        )?;
        // SAFETY: `self` keeps the state, where it is, until it is dropped.
        Ok(unsafe { &*state })
    }

    pub fn domain(&self, table: &TableState, key: usize) -> Result<Domain<'static>, Reason> {
        let address = table.domain_address(key);
        let known = self.domains.borrow().iter().find(|(own, _)| *own == address).map(|(_, state)| Rc::as_ptr(state));
        let state = known.map_or_else(
            || {
                let state = Rc::new(table.open_domain(key)?);
                self.domains.borrow_mut().push((address, state.clone()));
                Ok(Rc::as_ptr(&state))
            },
            Ok,
        )?;
        // SAFETY: `self` keeps the state, where it is, until it is dropped.
        let domain = unsafe { &*state }.domain();
        // Opening checked this only for the first table that asked.
        if table.table().lines_up(key, domain) { Ok(domain) } else { Err(Reason::Unreadable) }
    }
}
