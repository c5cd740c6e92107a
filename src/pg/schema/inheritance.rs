//! Parents of partitions and inheritance children.

use pgrx::pg_sys::{self, Oid};

// From pg_inherits.h.
const CATALOG: Oid = Oid::from_u32(2611);
const BY_CHILD_AND_POSITION: Oid = Oid::from_u32(2680);
const CHILD_COLUMN: i16 = 1;
const PARENT_COLUMN: i32 = 2;

/// The table's first parent. Takes no lock on either table.
pub fn parent(table: Oid) -> Option<Oid> {
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    let (mut key, mut is_null) = (pg_sys::ScanKeyData::default(), false);
    // SAFETY: a catalog scan; the OID is copied before it ends.
    unsafe {
        let equal = pg_sys::BTEqualStrategyNumber as u16;
        pg_sys::ScanKeyInit(&mut key, CHILD_COLUMN, equal, pg_sys::F_OIDEQ.into(), table.into());
        let catalog = pg_sys::table_open(CATALOG, lock);
        let scan = pg_sys::systable_beginscan(catalog, BY_CHILD_AND_POSITION, true, std::ptr::null_mut(), 1, &mut key);
        let tuple = pg_sys::systable_getnext(scan);
        let parent = (!tuple.is_null()).then(|| {
            Oid::from(pg_sys::SPI_getbinval(tuple, (*catalog).rd_att, PARENT_COLUMN, &mut is_null).value() as u32)
        });
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, lock);
        parent
    }
}

/// The top of the table's partition or inheritance tree, following first parents.
pub fn root(table: Oid) -> Oid {
    std::iter::successors(Some(table), |&table| parent(table)).last().unwrap_or(table)
}
