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

/// The table and all that inherit from it, by OID. Temporary children belong to their sessions.
/// Takes no lock on any of them.
pub fn family(table: Oid) -> Vec<Oid> {
    let (mut family, mut seen, mut next) = (vec![table], hashbrown::HashSet::<Oid>::from([table]), 0);
    while let Some(&parent) = family.get(next) {
        if super::catalog::class(parent).is_some_and(|class| class.relhassubclass) {
            let is_lasting = |&child: &Oid| {
                super::catalog::class(child)
                    .is_some_and(|class| class.relpersistence as u8 != pg_sys::RELPERSISTENCE_TEMP)
            };
            family.extend(children(parent).into_iter().filter(is_lasting).filter(|&child| seen.insert(child)));
        }
        next += 1;
    }
    family.sort_unstable_by_key(|id| id.to_u32());
    family
}

fn children(table: Oid) -> Vec<Oid> {
    const BY_PARENT: Oid = Oid::from_u32(2187);
    const DETACH_PENDING_COLUMN: i32 = 4;
    let lock = pg_sys::AccessShareLock as pg_sys::LOCKMODE;
    let (mut key, mut is_null, mut found) = (pg_sys::ScanKeyData::default(), false, Vec::new());
    // SAFETY: a catalog scan; each row is read before the next is fetched.
    unsafe {
        let equal = pg_sys::BTEqualStrategyNumber as u16;
        pg_sys::ScanKeyInit(&mut key, PARENT_COLUMN as i16, equal, pg_sys::F_OIDEQ.into(), table.into());
        let catalog = pg_sys::table_open(CATALOG, lock);
        let scan = pg_sys::systable_beginscan(catalog, BY_PARENT, true, std::ptr::null_mut(), 1, &mut key);
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            let mut field = |column| pg_sys::SPI_getbinval(tuple, (*catalog).rd_att, column, &mut is_null).value();
            if field(DETACH_PENDING_COLUMN) as u8 == 0 {
                found.push(Oid::from(field(CHILD_COLUMN.into()) as u32));
            }
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, lock);
    }
    found
}
