//! A short heap without indexes, read and written like a catalog: without SQL, privileges or a snapshot.

use crate::pg::data::value::Value;
use crate::pg::process::{locks, server};
use crate::pg::schema::relation::Relation;
use crate::pg::storage::heap::{self, Row, Writer};
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

pub struct SmallTable(Relation);

impl SmallTable {
    /// `None` if the table is locked or gone.
    pub fn try_to_read(table: Oid) -> Option<Self> {
        Relation::open_briefly(table).map(Self)
    }

    pub fn to_read(table: Oid) -> Option<Self> {
        Relation::open(table).map(Self)
    }

    /// Waits for other writers' transactions, and never blocks a reader. `command` is for messages.
    pub fn to_write(table: Oid, command: &CStr) -> Self {
        server::require_writable(command);
        locks::table(table, pg_sys::ShareRowExclusiveLock);
        let table = Self::to_read(table).expect("the table was dropped while its extension's function ran");
        assert!(table.0.heap_pages().is_some(), "the table is no longer a heap");
        table
    }

    pub fn has_no_pages(&self) -> bool {
        self.0.heap_pages().unwrap_or(0) == 0
    }

    /// The first `columns` fields of each row that is committed or this transaction's.
    pub fn rows(&self, columns: usize) -> Vec<Vec<Value>> {
        let mut rows = Vec::new();
        self.scan(|row| rows.push((1..=columns as i32).map(|number| row.field(number)).collect()));
        rows
    }

    pub fn insert(&self, row: &[Value]) {
        let writer = self.writer();
        writer.insert(row);
        writer.finish();
    }

    /// Deletes the rows whose first field is `key`, and says whether there were any.
    pub fn delete(&self, key: &Value) -> bool {
        let (writer, mut is_any) = (self.writer(), false);
        self.scan(|row| is_any |= row.field(1) == *key && writer.delete(row.place(), true));
        is_any
    }

    fn writer(&self) -> Writer {
        Writer::open(self.0.id()).expect("the table is a locked heap")
    }

    fn scan(&self, visit: impl FnMut(&Row)) {
        if !self.has_no_pages() {
            heap::scan(&self.0, None, &[], visit);
        }
    }
}
