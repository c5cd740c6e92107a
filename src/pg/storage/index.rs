//! The addresses of a key's rows, from a B-tree that starts with the key's columns.

use crate::pg::data::cells::{ColumnType, KeyType, Typed};
use crate::pg::process::memory::Scratch;
use crate::pg::schema::indexes::Index;
use crate::pg::schema::relation::Relation;
use crate::pg::schema::term::Term;
use crate::pg::version;
use pgrx::pg_sys::{self, Datum};
use tkhist_core::key::Key;

/// A row's address.
#[derive(Clone, Copy)]
pub struct Tid(pg_sys::ItemPointerData);

impl Tid {
    pub fn page(self) -> u32 {
        pgrx::itemptr::item_pointer_get_both(self.0).0
    }
}

pub struct KeyIndex<'t> {
    table: &'t Relation,
    scan: pg_sys::IndexScanDesc,
    /// In the index's order, each with the position and the type of its column in the key.
    keys: Vec<pg_sys::ScanKeyData>,
    columns: Vec<(usize, ColumnType)>,
    visibility_map: pg_sys::Buffer,
    /// How often [`Self::is_live`] had to read the table.
    pub heap_checks: usize,
    /// For what a value expands into.
    scratch: Scratch,
    /// Closed after the scan has ended.
    index: Relation,
}

impl<'t> KeyIndex<'t> {
    /// `None` unless the table is a heap with such an index over all rows, which is not locked.
    /// It is read under the active snapshot.
    pub fn open(table: &'t Relation, columns: &[(Term, ColumnType)]) -> Option<Self> {
        table.heap_pages()?;
        let forms = table.attributes();
        let is_present = |(term, own): &(Term, ColumnType)| {
            let form = |number: i16| forms.get((number as usize).wrapping_sub(1));
            term.column().is_none_or(|number| form(number).is_some_and(|form| form.atttypid == own.declared()))
        };
        columns.iter().all(is_present).then_some(())?;
        table.index_ids().into_iter().filter_map(Relation::open_briefly).find_map(|index| {
            let (keys, columns): (Vec<_>, _) = scan_keys(&index, columns)?.into_iter().unzip();
            // SAFETY: both are open, and stay so while the scan lasts.
            let scan = unsafe {
                version::begin_index_scan(table.pointer(), index.pointer(), pg_sys::GetActiveSnapshot(), keys.len())
            };
            Some(Self {
                table,
                scan,
                keys,
                columns,
                visibility_map: pg_sys::InvalidBuffer as _,
                heap_checks: 0,
                scratch: Scratch::new(),
                index,
            })
        })
    }

    /// Replaces `tids` by those of the rows with these values, dead ones too. Returns false if
    /// there are more than `most`.
    pub fn find(&mut self, values: &[Typed<'_>], most: usize, tids: &mut Vec<Tid>) -> bool {
        unsafe extern "C-unwind" {
            // Declared again without pgrx's guard, which would cost more than the call.
            fn index_getnext_tid(scan: pg_sys::IndexScanDesc, direction: i32) -> pg_sys::ItemPointer;
        }
        for (key, (position, column)) in self.keys.iter_mut().zip(&self.columns) {
            key.sk_argument = column.checked(values[*position]);
        }
        tids.clear();
        pg_sys::check_for_interrupts!();
        // SAFETY: each key has a value of its column's type. The loop has nothing to drop, so an
        // error may jump out of it.
        unsafe {
            pg_sys::index_rescan(self.scan, self.keys.as_mut_ptr(), self.keys.len() as i32, std::ptr::null_mut(), 0);
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                while tids.len() <= most {
                    let Some(tid) = index_getnext_tid(self.scan, 1).as_ref() else { return true };
                    tids.push(Tid(*tid));
                }
                false
            })
        }
    }

    /// Starts on all entries of a key of one column that are not NULL. False if the index stores
    /// them as another type. [`Self::find`] must not be called afterwards.
    pub fn start_listing(&mut self) -> bool {
        let (column, stored) = (self.columns[0].1, self.index.attributes()[0].atttypid);
        if self.keys.len() != 1 || stored != column.declared() && stored != column.base {
            return false;
        }
        let (mut key, flags, none) = (self.keys[0], pg_sys::SK_ISNULL | pg_sys::SK_SEARCHNOTNULL, pg_sys::InvalidOid);
        // SAFETY: the scan has one key, and a B-tree can return its tuples.
        unsafe {
            pg_sys::ScanKeyEntryInitialize(&mut key, flags as i32, 1, 0, none, none, none, Datum::null());
            (*self.scan).xs_want_itup = true;
            pg_sys::index_rescan(self.scan, &mut key, 1, std::ptr::null_mut(), 0);
        }
        true
    }

    /// The next of those entries, in the index's order.
    pub fn next_entry(&mut self, key_type: &KeyType) -> Option<(Key, Tid)> {
        const COLUMNS: usize = pg_sys::INDEX_MAX_KEYS as usize;
        let (mut values, mut nulls) = ([Datum::null(); COLUMNS], [true; COLUMNS]);
        // SAFETY: the arrays have room for any index's columns, and the first is of the column's
        // type. Nothing outlives the entry but its key.
        unsafe {
            let tid = Tid(*pg_sys::index_getnext_tid(self.scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref()?);
            let scan = &*self.scan;
            assert!(scan.xs_want_itup, "the listing was started");
            pg_sys::index_deform_tuple(scan.xs_itup, scan.xs_itupdesc, values.as_mut_ptr(), nulls.as_mut_ptr());
            let value = (!nulls[0]).then(|| Typed::new(values[0], self.columns[0].1.declared()))?;
            let key = self.scratch.run(|| key_type.key_of(value));
            self.scratch.reset();
            Some((key, tid))
        }
    }

    /// Whether the snapshot sees the row. As in an index-only scan, the visibility map may tell.
    pub fn is_live(&mut self, mut tid: Tid) -> bool {
        const ALL_VISIBLE: u8 = 1;
        let table = self.table.pointer();
        // SAFETY: the address came from an index of this heap, whose lock keeps the page from being cut off.
        unsafe {
            if pg_sys::visibilitymap_get_status(table, tid.page(), &mut self.visibility_map) & ALL_VISIBLE != 0 {
                return true;
            }
            self.heap_checks += 1;
            pg_sys::table_index_fetch_tuple_check(table, &mut tid.0, pg_sys::GetActiveSnapshot(), std::ptr::null_mut())
        }
    }
}

impl Drop for KeyIndex<'_> {
    fn drop(&mut self) {
        // SAFETY: both are this value's own. While an error unwinds, the abort releases them instead.
        unsafe {
            if !std::thread::panicking() {
                pg_sys::index_endscan(self.scan);
                if self.visibility_map != pg_sys::InvalidBuffer as pg_sys::Buffer {
                    pg_sys::ReleaseBuffer(self.visibility_map);
                }
            }
        }
    }
}

/// An equality for each of the index's first columns, if those are the key's and compare as their types do.
fn scan_keys(
    index: &Relation,
    columns: &[(Term, ColumnType)],
) -> Option<Vec<(pg_sys::ScanKeyData, (usize, ColumnType))>> {
    // SAFETY: an open index has its catalog row, and each of these arrays has an item for each key column.
    unsafe {
        let relation = &*index.pointer();
        let form = relation.rd_index.as_ref()?;
        let is_whole =
            pg_sys::heap_attisnull(relation.rd_indextuple, pg_sys::Anum_pg_index_indpred as i32, std::ptr::null_mut());
        (index.class().relam == pg_sys::BTREE_AM_OID && form.indisvalid && is_whole).then_some(())?;
        let terms = Index::read(index.id(), columns.iter().any(|(term, _)| term.formula().is_some()))?.terms;
        let terms = terms.get(..columns.len())?;
        columns.iter().all(|(term, _)| terms.iter().flatten().any(|own| own == term)).then_some(())?;
        let key = |(i, term): (usize, &Option<Term>)| {
            let position = columns.iter().position(|(own, _)| Some(own) == term.as_ref())?;
            let (column, family, input) =
                (columns[position].1, *relation.rd_opfamily.add(i), *relation.rd_opcintype.add(i));
            (column.family == Some(family) && column.collation == *relation.rd_indcollation.add(i)).then_some(())?;
            // The index may be on a cast of the key, which a term leaves out.
            pg_sys::IsBinaryCoercible(column.base, input).then_some(())?;
            let strategy = pg_sys::BTEqualStrategyNumber as u16;
            let function = pg_sys::get_opcode(pg_sys::get_opfamily_member(family, input, input, strategy as i16));
            (function != pg_sys::InvalidOid).then_some(())?;
            let mut key = pg_sys::ScanKeyData::default();
            let (number, subtype) = (i as i16 + 1, pg_sys::InvalidOid);
            pg_sys::ScanKeyEntryInitialize(
                &mut key,
                0,
                number,
                strategy,
                subtype,
                column.collation,
                function,
                Datum::null(),
            );
            Some((key, (position, column)))
        };
        terms.iter().enumerate().map(key).collect()
    }
}
