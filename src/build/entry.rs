//! The tables and domains of a plan.

use super::options::BuildOptions;
use crate::joins::Key;
use crate::pg::data::cells::KeyFamily;
use crate::store::Address;
use crate::store::layout_id::LayoutId;
use crate::store::origin::{Described, KeyOrigin};
use pgrx::pg_sys::Oid;

pub(super) const DRAWN_IN: &str = "shares a key that is laid out anew";

/// A table, and the build that keeps its state.
pub struct Entry {
    pub table: Oid,
    pub build: i64,
    pub is_home: bool,
    pub options: BuildOptions,
    /// May be a copy in another build, which this one takes over.
    pub stored: Option<(Address, Described)>,
    /// Why it is read, if it is.
    pub reason: Option<String>,
    /// Each with the position of its domain.
    pub keys: Vec<(Key, usize)>,
    /// Those of the state that still fit the table.
    pub(super) stored_keys: Vec<(Key, KeyOrigin)>,
}

impl Entry {
    /// Whether it is read only for the sake of another table.
    pub fn is_drawn_in(&self) -> bool {
        self.reason.as_deref() == Some(DRAWN_IN)
    }
}

#[derive(Clone)]
pub struct Domain {
    pub layout: LayoutId,
    pub is_new: bool,
    /// The table that it is made for: the one that the others refer to.
    pub root: Oid,
    pub families: Vec<KeyFamily>,
}
