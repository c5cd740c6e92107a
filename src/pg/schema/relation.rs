//! Open tables, their columns, and their size.

use crate::pg::version;
use pgrx::pg_sys::{self, Oid};

/// An open table. Its lock is kept until the transaction ends, unless it was opened briefly.
pub struct Relation {
    pointer: pg_sys::Relation,
    release: pg_sys::LOCKMODE,
    opener: Subtransaction,
}

/// Its end closes the relations that it opened. No lifetime tells when that is.
struct Subtransaction {
    transaction: pg_sys::LocalTransactionId,
    id: pg_sys::SubTransactionId,
}

impl Subtransaction {
    fn current() -> Self {
        // SAFETY: reads the backend's own state.
        Self { transaction: version::local_transaction_id(), id: unsafe { pg_sys::GetCurrentSubTransactionId() } }
    }

    fn is_running(&self) -> bool {
        // SAFETY: reads the backend's own state.
        self.transaction == version::local_transaction_id() && unsafe { pg_sys::SubTransactionIsActive(self.id) }
    }
}

const READ_LOCK: pg_sys::LOCKMODE = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
const NO_LOCK: pg_sys::LOCKMODE = pg_sys::NoLock as pg_sys::LOCKMODE;

impl Relation {
    /// Waits for the lock. `None` if the table was dropped.
    pub fn open(table: Oid) -> Option<Self> {
        // SAFETY: returns null for a table that does not exist.
        let pointer = unsafe { pg_sys::try_relation_open(table, READ_LOCK) };
        (!pointer.is_null()).then(|| Self { pointer, release: NO_LOCK, opener: Subtransaction::current() })
    }

    /// For a table that the current statement has locked.
    pub fn of_statement(table: Oid) -> Option<Self> {
        // SAFETY: returns null for a table that does not exist.
        let pointer = unsafe { pg_sys::RelationIdGetRelation(table) };
        (!pointer.is_null()).then(|| Self { pointer, release: NO_LOCK, opener: Subtransaction::current() })
    }

    /// Waits for the lock, and unlocks on drop. `None` if the table was dropped.
    pub fn open_for_now(table: Oid) -> Option<Self> {
        Self::open(table).map(|mut relation| {
            relation.release = READ_LOCK;
            relation
        })
    }

    /// Never waits, and unlocks on drop. `None` if the table was dropped or is locked.
    pub fn open_briefly(table: Oid) -> Option<Self> {
        // SAFETY: the table is locked before it is opened, and unlocked if it is gone.
        unsafe {
            if !pg_sys::ConditionalLockRelationOid(table, READ_LOCK) {
                return None;
            }
            let pointer = pg_sys::try_relation_open(table, NO_LOCK);
            if pointer.is_null() {
                pg_sys::UnlockRelationOid(table, READ_LOCK);
            }
            (!pointer.is_null()).then(|| Self { pointer, release: READ_LOCK, opener: Subtransaction::current() })
        }
    }

    pub(in crate::pg) fn pointer(&self) -> pg_sys::Relation {
        assert!(self.opener.is_running(), "the relation is still open");
        self.pointer
    }

    pub fn id(&self) -> Oid {
        self.class().oid
    }

    pub fn class(&self) -> pg_sys::FormData_pg_class {
        // SAFETY: an open relation has its catalog row.
        unsafe { *(*self.pointer()).rd_rel }
    }

    pub fn kind(&self) -> u8 {
        self.class().relkind as u8
    }

    /// Every attribute, dropped ones included.
    pub fn attributes(&self) -> Vec<pg_sys::FormData_pg_attribute> {
        // SAFETY: an open relation has a descriptor of `natts` attributes.
        unsafe {
            let descriptor = (*self.pointer()).rd_att;
            (0..(*descriptor).natts as usize).map(|i| *version::attribute(descriptor, i)).collect()
        }
    }

    /// These attribute numbers and types, with number 0 for each that the table does not have with that type.
    pub fn present(&self, columns: &[(i16, Oid)]) -> Vec<(i16, Oid)> {
        let forms = self.attributes();
        let has = |number: i16, id: Oid| {
            forms.get((number as usize).wrapping_sub(1)).is_some_and(|form| !form.attisdropped && form.atttypid == id)
        };
        columns.iter().map(|&(number, id)| (if has(number, id) { number } else { 0 }, id)).collect()
    }

    fn is_heap(&self) -> bool {
        // SAFETY: only compares two addresses.
        unsafe { (*self.pointer()).rd_tableam == pg_sys::GetHeapamTableAmRoutine() }
    }

    /// `None` unless the table is a heap.
    pub fn heap_pages(&self) -> Option<u32> {
        let main = pg_sys::ForkNumber::MAIN_FORKNUM;
        // SAFETY: a relation that has the heap's access method has a main fork.
        self.is_heap().then(|| unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.pointer(), main) })
    }

    /// The pages and rows that the planner would assume now.
    pub fn planner_size(&self) -> (u32, f64) {
        let (mut pages, mut rows, mut visible) = (0, 0.0, 0.0);
        // SAFETY: works for every kind of relation.
        unsafe { pg_sys::estimate_rel_size(self.pointer(), std::ptr::null_mut(), &mut pages, &mut rows, &mut visible) };
        (pages, rows)
    }

    /// False for an unlogged table on a standby, which has no file for it.
    pub fn is_readable(&self) -> bool {
        // SAFETY: reads the server's state.
        self.class().relpersistence as u8 != pg_sys::RELPERSISTENCE_UNLOGGED || !unsafe { pg_sys::RecoveryInProgress() }
    }

    /// Who wrote each live row on this page of a heap.
    pub fn writers_on(&self, block: u32) -> Vec<Writer> {
        assert!(self.is_heap() && block != pg_sys::InvalidBlockNumber, "it is a page of a heap");
        let mut writers = Vec::new();
        // SAFETY: the pages of a heap hold heap tuples, which are read under the buffer's lock.
        // After an error, the abort releases the buffer.
        unsafe {
            let (table, buffer) = (self.id(), pg_sys::ReadBuffer(self.pointer(), block));
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let page = pg_sys::BufferGetPage(buffer);
            for offset in 1..=pg_sys::PageGetMaxOffsetNumber(page) {
                let item = pg_sys::PageGetItemId(page, offset);
                if (*item).lp_flags() != pg_sys::LP_NORMAL {
                    continue;
                }
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: (*item).lp_len(),
                    t_tableOid: table,
                    t_data: pg_sys::PageGetItem(page, item).cast(),
                    ..Default::default()
                };
                pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, block, offset);
                if pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, &raw mut pg_sys::SnapshotSelfData, buffer) {
                    writers.push(Writer::of(&tuple));
                }
            }
            pg_sys::UnlockReleaseBuffer(buffer);
        }
        writers
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        // SAFETY: the relation is open. While an error unwinds, the abort closes it instead.
        unsafe {
            if !std::thread::panicking() && self.opener.is_running() {
                pg_sys::relation_close(self.pointer, self.release);
            }
        }
    }
}

/// Who wrote a row. Freezing, VACUUM FULL, CLUSTER and pg_upgrade leave this as it was.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Writer {
    pub transaction: u32,
    pub command: u32,
}

impl Writer {
    /// # Safety
    /// `tuple` is a row of a heap.
    unsafe fn of(tuple: &pg_sys::HeapTupleData) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let header = &(*tuple.t_data).t_choice.t_heap;
            Self { transaction: header.t_xmin.into_inner(), command: header.t_field3.t_cid }
        }
    }
}

/// False for a column that was dropped, or that is computed when it is read.
pub fn is_stored(form: &pg_sys::FormData_pg_attribute) -> bool {
    const VIRTUAL: u8 = b'v';
    !form.attisdropped && form.attgenerated as u8 != VIRTUAL
}

/// A copy of the column's catalog row, and the transaction that wrote it.
pub fn attribute(table: Oid, number: i16) -> Option<(pg_sys::FormData_pg_attribute, u32)> {
    attribute_row(table, number).map(|(form, writer)| (form, writer.transaction))
}

/// Who last changed the column's definition in any way.
pub fn attribute_writer(table: Oid, number: i16) -> Option<Writer> {
    attribute_row(table, number).map(|(_, writer)| writer)
}

fn attribute_row(table: Oid, number: i16) -> Option<(pg_sys::FormData_pg_attribute, Writer)> {
    // SAFETY: the tuple is copied before it is released.
    unsafe {
        let tuple = pg_sys::SearchSysCacheAttNum(table, number);
        (!tuple.is_null()).then(|| {
            let row = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_attribute>(tuple), Writer::of(&*tuple));
            pg_sys::ReleaseSysCache(tuple);
            row
        })
    }
}
