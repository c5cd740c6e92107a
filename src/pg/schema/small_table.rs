//! A short heap without indexes, read and written like a catalog: without SQL, privileges or a snapshot.

use crate::pg::data::value::Value;
use crate::pg::schema::relation::Relation;
use pgrx::pg_sys::{self, Datum, Oid};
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
        // SAFETY: each call returns or raises an error.
        unsafe {
            pg_sys::PreventCommandDuringRecovery(command.as_ptr());
            pg_sys::PreventCommandIfReadOnly(command.as_ptr());
            pg_sys::PreventCommandIfParallelMode(command.as_ptr());
            pg_sys::LockRelationOid(table, pg_sys::ShareRowExclusiveLock as pg_sys::LOCKMODE);
        }
        let table = Self::to_read(table).expect("the table was dropped while its extension's function ran");
        assert!(table.is_heap(), "the table is no longer a heap");
        table
    }

    fn is_heap(&self) -> bool {
        // SAFETY: the relation is open.
        unsafe { (*self.0.pointer()).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
    }

    pub fn has_no_pages(&self) -> bool {
        let main = pg_sys::ForkNumber::MAIN_FORKNUM;
        // SAFETY: a heap has storage.
        !self.is_heap() || unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.0.pointer(), main) } == 0
    }

    /// The first `columns` fields of each row that is committed or this transaction's.
    pub fn rows(&self, columns: usize) -> Vec<Vec<Value>> {
        self.scan(columns).into_iter().map(|(_, row)| row).collect()
    }

    pub fn insert(&self, row: &[Value]) {
        let attributes = self.0.attributes();
        assert_eq!(attributes.len(), row.len(), "wrong number of columns");
        let datums: Vec<_> =
            row.iter().zip(&attributes).map(|(value, column)| value.to_datum(column.atttypid)).collect();
        let mut nulls: Vec<_> = datums.iter().map(Option::is_none).collect();
        let mut datums: Vec<_> = datums.iter().map(|datum| datum.unwrap_or(Datum::null())).collect();
        // SAFETY: there is a datum of the right type for each column of the heap.
        unsafe {
            let tuple = pg_sys::heap_form_tuple((*self.0.pointer()).rd_att, datums.as_mut_ptr(), nulls.as_mut_ptr());
            pg_sys::simple_heap_insert(self.0.pointer(), tuple);
            pg_sys::CommandCounterIncrement();
        }
    }

    /// Deletes the rows whose first field is `key`, and says whether there were any.
    pub fn delete(&self, key: &Value) -> bool {
        let mut found = self.scan(1);
        found.retain(|(_, row)| row[0] == *key);
        for (place, _) in &mut found {
            // SAFETY: the row is live, and the writers' lock keeps it so.
            unsafe { pg_sys::simple_heap_delete(self.0.pointer(), place) };
        }
        !found.is_empty()
    }

    fn scan(&self, columns: usize) -> Vec<(pg_sys::ItemPointerData, Vec<Value>)> {
        let mut rows = Vec::new();
        if self.has_no_pages() {
            return rows;
        }
        // SAFETY: the heap is open, each tuple is copied before the next is fetched, and a column
        // that it lacks reads as NULL. `SnapshotSelf` takes no predicate locks.
        unsafe {
            let (table, snapshot) = (self.0.pointer(), &raw mut pg_sys::SnapshotSelfData);
            let scan = pg_sys::systable_beginscan(table, pg_sys::InvalidOid, false, snapshot, 0, std::ptr::null_mut());
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                let place = tuple.t_self;
                let field = |number| {
                    let mut is_null = true;
                    let datum = pg_sys::SPI_getbinval(tuple, (*table).rd_att, number, &mut is_null);
                    if is_null {
                        Value::Null
                    } else {
                        Value::read(datum, pg_sys::SPI_gettypeid((*table).rd_att, number))
                    }
                };
                rows.push((place, (1..=columns as i32).map(field).collect()));
            }
            pg_sys::systable_endscan(scan);
        }
        rows
    }
}
