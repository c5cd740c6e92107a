//! Values of any type as the core's cells and keys, and back.

use super::{text, value};
use crate::pg::process::memory::Scratch;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::varlena;
use std::cmp::Ordering;
use std::ffi::CStr;
use std::ops::Deref;
use tkhist_core::build::Field;
use tkhist_core::key::{self, Key};
use tkhist_core::synopsis::Cell;

/// A wider value is not stored.
pub const MAX_VALUE_BYTES: usize = 1024;
pub const MAX_CHARACTER_BYTES: usize = 4;
const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;

/// A value that is not NULL, with the type that its column declares. It lives for `'a`.
#[derive(Clone, Copy)]
pub struct Typed<'a> {
    datum: Datum,
    type_id: Oid,
    life: std::marker::PhantomData<&'a ()>,
}

impl Typed<'_> {
    /// # Safety
    /// `datum` is a value of `type_id` that lives as long as the result.
    #[inline]
    pub unsafe fn new(datum: Datum, type_id: Oid) -> Self {
        Self { datum, type_id, life: std::marker::PhantomData }
    }

    /// `None` unless it is of this type.
    pub(in crate::pg) fn datum_of(self, type_id: Oid) -> Option<Datum> {
        (self.type_id == type_id).then_some(self.datum)
    }

    /// The first characters of its text that fit in `most` bytes. Long text and bytea are not expanded.
    pub fn print_start(self, most: usize) -> Vec<u8> {
        use pg_sys::{BPCHAROID, BYTEAOID, TEXTOID, VARCHAROID};
        // SAFETY: the promise of `new`. The start of a value of these types is a value too, and its last
        // character, which may be broken, lies beyond `most`.
        unsafe {
            let (base, mut datum) = (pg_sys::getBaseType(self.type_id), self.datum);
            if matches!(base, TEXTOID | VARCHAROID | BPCHAROID | BYTEAOID) && !is_plain(datum.cast_mut_ptr()) {
                let length = i32::try_from(most + MAX_CHARACTER_BYTES).unwrap_or(i32::MAX);
                datum = pg_sys::pg_detoast_datum_slice(datum.cast_mut_ptr(), 0, length).into();
            }
            let printed = CStr::from_ptr(value::output_to_c(datum, base)).to_bytes();
            text::clip(printed[..printed.len().min(most + MAX_CHARACTER_BYTES)].to_vec(), most)
        }
    }
}

/// How a column's values are stored and ordered.
#[derive(Clone, Copy)]
pub struct ColumnType(ColumnFacts);

/// These can be read through a [`ColumnType`] but not changed, since they say how to read a datum.
#[derive(Clone, Copy)]
pub struct ColumnFacts {
    /// The type under any domains.
    pub base: Oid,
    pub collation: Oid,
    /// The default B-tree operator family, if the type has one.
    pub family: Option<Oid>,
    declared: Oid,
    cache: *mut pg_sys::TypeCacheEntry,
    length: i16,
    by_value: bool,
}

impl Deref for ColumnType {
    type Target = ColumnFacts;

    #[inline]
    fn deref(&self) -> &ColumnFacts {
        &self.0
    }
}

impl ColumnType {
    pub fn new(type_id: Oid, collation: Oid) -> Self {
        // SAFETY: entries of the type cache live as long as the backend.
        unsafe {
            let base = pg_sys::getBaseType(type_id);
            let cache = pg_sys::lookup_type_cache(
                base,
                (pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC_FINFO) as i32,
            );
            let family = ((*cache).cmp_proc != pg_sys::InvalidOid).then_some((*cache).btree_opf);
            Self(ColumnFacts {
                base,
                collation,
                family,
                declared: type_id,
                cache,
                length: (*cache).typlen,
                by_value: (*cache).typbyval,
            })
        }
    }

    /// Whether values are signed integers that order as such.
    pub fn is_ordinal(&self) -> bool {
        use pg_sys::*;
        matches!(self.base, BOOLOID | INT2OID | INT4OID | INT8OID | DATEOID | TIMEOID | TIMESTAMPOID | TIMESTAMPTZOID)
    }

    /// Whether values are made of values of other types, whose own functions they call.
    pub fn is_container(&self) -> bool {
        // SAFETY: entries of the type cache live as long as the backend.
        let cache = unsafe { &*self.cache };
        cache.typelem != pg_sys::InvalidOid
            || !matches!(cache.typtype as u8, pg_sys::TYPTYPE_BASE | pg_sys::TYPTYPE_ENUM)
    }

    /// The type that the column has, which may be a domain.
    pub fn declared(&self) -> Oid {
        self.declared
    }

    #[inline]
    pub(in crate::pg) fn checked(&self, value: Typed<'_>) -> Datum {
        assert!(value.type_id == self.declared, "the value is of this column");
        value.datum
    }

    /// What is compressed stays so, and what is stored elsewhere stays there.
    #[inline]
    pub fn copy<'m>(&self, value: Typed<'_>, memory: &'m Scratch) -> Typed<'m> {
        unsafe extern "C-unwind" {
            fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
        }
        let datum = self.checked(value);
        // SAFETY: the value is of this type, and so is the copy, which lives as long as `memory`.
        unsafe {
            let copy = || pg_sys::ffi::pg_guard_ffi_boundary(|| datumCopy(datum, false, self.length.into()));
            Typed::new(if self.by_value { datum } else { memory.run(copy) }, self.declared)
        }
    }

    /// The size of a value of variable length; 0 for any other.
    pub fn expanded_bytes(&self, value: Typed<'_>) -> usize {
        // SAFETY: the value is a varlena.
        if self.length == -1 { unsafe { pg_sys::toast_raw_datum_size(self.checked(value)) } } else { 0 }
    }

    /// The value in its stored form: a word, or bytes that are a plain datum. `buffer` holds them.
    pub fn field<'a>(&self, value: Typed<'a>, buffer: &'a mut Vec<u64>) -> Field<'a> {
        let datum = self.checked(value);
        if self.by_value {
            return Field::Value(Cell::Word(self.word(datum)));
        }
        // SAFETY: a value that is not passed by value has a fixed length or a varlena header.
        unsafe {
            if let Ok(length) = usize::try_from(self.length) {
                return aligned(buffer, &[], std::slice::from_raw_parts(datum.cast_mut_ptr(), length));
            }
            let mut pointer = datum.cast_mut_ptr();
            if !is_plain(pointer) {
                if self.expanded_bytes(value) > MAX_VALUE_BYTES + pg_sys::VARHDRSZ {
                    return Field::TooWide;
                }
                pointer = pg_sys::pg_detoast_datum_packed(pointer);
            }
            let content = content(pointer);
            aligned(buffer, &varlena_header(content.len() + pg_sys::VARHDRSZ), content)
        }
    }

    /// A quick hash of a short value. All long values have the same.
    #[inline]
    pub fn fingerprint(&self, value: Typed<'_>) -> u64 {
        let datum = self.checked(value);
        if self.by_value {
            return self.word(datum) as u64;
        }
        let pointer = datum.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: only a varlena that is stored in place, and not compressed, is read.
        let bytes = unsafe { (self.length == -1 && is_plain(pointer)).then(|| content(pointer)) };
        bytes.filter(|bytes| bytes.len() <= 64).map_or(0, key::from_bytes)
    }

    /// A datum that points into the cell, if the cell has this type's form and is aligned.
    pub fn datum(&self, cell: Cell<'_>) -> Option<Datum> {
        match cell {
            Cell::Word(word) => self.by_value.then(|| Datum::from(word)),
            Cell::Bytes(bytes) => {
                let is_whole = match usize::try_from(self.length) {
                    Ok(length) => bytes.len() == length,
                    Err(_) => bytes.starts_with(&varlena_header(bytes.len())),
                };
                (!self.by_value && is_whole && bytes.as_ptr().cast::<u64>().is_aligned())
                    .then(|| Datum::from(bytes.as_ptr()))
            }
        }
    }

    /// The order of two cells that [`Self::field`] made for a type with a `family`.
    pub fn order(&self, left: Cell<'_>, right: Cell<'_>) -> Ordering {
        assert!(self.family.is_some(), "the type has an order");
        let datum = |cell| self.datum(cell).expect("the cell has this type's form");
        let (left, right) = (datum(left), datum(right));
        // SAFETY: both have this type's form.
        let order =
            unsafe { pg_sys::FunctionCall2Coll(&raw mut (*self.cache).cmp_proc_finfo, self.collation, left, right) };
        (order.value() as i32).cmp(&0)
    }

    /// The text of a cell that [`Self::field`] made.
    pub fn print(&self, cell: Cell<'_>) -> Option<String> {
        // SAFETY: the datum has this type's form.
        self.datum(cell).map(|datum| unsafe { value::output(datum, self.base) })
    }

    #[inline]
    pub fn word_of(&self, value: Typed<'_>) -> i64 {
        self.word(self.checked(value))
    }

    fn word(&self, datum: Datum) -> i64 {
        match self.length {
            1 => (datum.value() as u8).into(),
            2 => (datum.value() as i16).into(),
            4 => (datum.value() as i32).into(),
            _ => datum.value() as i64,
        }
    }
}

/// Types of one family give equal values the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyFamily {
    Number,
    Time,
    /// Apart from `Time`, since the two are compared in each session's own time zone.
    Instant,
    Text,
    /// By hash operator family and collation.
    Hashed(Oid, Oid),
}

/// One column of a join key.
#[derive(Clone, Copy)]
pub struct KeyType(KeyFacts);

/// As with [`ColumnFacts`].
#[derive(Clone, Copy)]
pub struct KeyFacts {
    pub column: ColumnType,
    pub family: KeyFamily,
}

impl Deref for KeyType {
    type Target = KeyFacts;

    #[inline]
    fn deref(&self) -> &KeyFacts {
        &self.0
    }
}

impl KeyType {
    /// `None` for a type that cannot be hashed.
    pub fn new(type_id: Oid, collation: Oid) -> Option<Self> {
        use pg_sys::*;
        let column = ColumnType::new(type_id, collation);
        // SAFETY: catalog lookups.
        let family = unsafe {
            match column.base {
                INT2OID | INT4OID | INT8OID => KeyFamily::Number,
                DATEOID | TIMESTAMPOID => KeyFamily::Time,
                TIMESTAMPTZOID => KeyFamily::Instant,
                TEXTOID | VARCHAROID | BPCHAROID
                    if collation == InvalidOid || get_collation_isdeterministic(collation) =>
                {
                    KeyFamily::Text
                }
                base => {
                    let cache = &*lookup_type_cache(
                        base,
                        (TYPECACHE_HASH_OPFAMILY | TYPECACHE_HASH_EXTENDED_PROC_FINFO) as i32,
                    );
                    if cache.hash_extended_proc == InvalidOid {
                        return None;
                    }
                    if base == NUMERICOID { KeyFamily::Number } else { KeyFamily::Hashed(cache.hash_opf, collation) }
                }
            }
        };
        Some(Self(KeyFacts { column, family }))
    }

    /// `None` also for a type whose hash function could fail, since users define it or a part of it.
    pub fn of_built_in(type_id: Oid, collation: Oid) -> Option<Self> {
        let is_defined = |key: &Self| matches!(key.family, KeyFamily::Hashed(family, _) if family.to_u32() >= pg_sys::FirstGenbkiObjectId);
        Self::new(type_id, collation).filter(|key| !is_defined(key) && !key.column.is_container())
    }

    pub fn is_integer(&self) -> bool {
        self.family == KeyFamily::Number && self.column.by_value
    }

    /// The value that a key would be of, for the types whose keys keep their order.
    pub fn value_of_ordinal(&self, key: Key) -> Option<Typed<'static>> {
        let unit = if self.column.base == pg_sys::DATEOID { MICROSECONDS_PER_DAY } else { 1 };
        let has_order = self.is_integer() || matches!(self.family, KeyFamily::Time | KeyFamily::Instant);
        has_order.then(|| self.value_of_word(key::to_ordinal(key) / unit))
    }

    /// The value that prints as `text`, for whole numbers, text and uuid. No input function is
    /// called, so no text raises an error. The value lives as long as `memory`.
    pub fn value_of_text<'m>(&self, text: &[u8], memory: &'m Scratch) -> Option<Typed<'m>> {
        let digits = || std::str::from_utf8(text).ok();
        if self.is_integer() {
            return Some(self.value_of_word(digits()?.parse().ok()?));
        }
        // SAFETY: each arm makes a value of its type in `memory`.
        memory.run(|| unsafe {
            let datum = match (self.family, self.column.base) {
                (KeyFamily::Number, _) => pg_sys::int64_to_numeric(digits()?.parse().ok()?).into(),
                (KeyFamily::Text, _) => {
                    pg_sys::cstring_to_text_with_len(text.as_ptr().cast(), text.len() as i32).into()
                }
                (_, pg_sys::UUIDOID) => {
                    let bytes = u128::from_str_radix(&digits()?.replace('-', ""), 16).ok()?.to_be_bytes();
                    let copy = pg_sys::palloc(bytes.len()).cast::<[u8; 16]>();
                    copy.write(bytes);
                    Datum::from(copy)
                }
                _ => return None,
            };
            Some(Typed::new(datum, self.column.declared))
        })
    }

    fn value_of_word(&self, word: i64) -> Typed<'static> {
        assert!(self.column.by_value, "the type is a word");
        // SAFETY: any word of the type's length is a whole number or a time.
        unsafe { Typed::new(Datum::from(self.column.word(Datum::from(word))), self.column.declared) }
    }

    #[inline]
    pub fn key_of(&self, value: Typed<'_>) -> Key {
        // SAFETY: the value is of this type.
        unsafe { self.key(self.column.checked(value)) }
    }

    /// # Safety
    /// `datum` is a value of this type.
    #[inline]
    pub unsafe fn key(&self, datum: Datum) -> Key {
        // SAFETY: the caller's promise.
        if self.is_integer() { key::from_ordinal(self.column.word(datum)) } else { unsafe { self.other_key(datum) } }
    }

    /// # Safety
    /// `datum` is a value of this type.
    unsafe fn other_key(&self, datum: Datum) -> Key {
        let ColumnFacts { base, collation, cache, .. } = *self.column;
        // SAFETY: each arm reads the datum as the type that its family implies.
        unsafe {
            let hashed = || {
                pg_sys::FunctionCall2Coll(
                    &raw mut (*cache).hash_extended_proc_finfo,
                    collation,
                    datum,
                    Datum::from(0i64),
                )
            };
            match self.family {
                KeyFamily::Time | KeyFamily::Instant => {
                    let unit = if base == pg_sys::DATEOID { MICROSECONDS_PER_DAY } else { 1 };
                    key::from_ordinal(self.column.word(datum).saturating_mul(unit))
                }
                KeyFamily::Text => text_key(datum, base == pg_sys::BPCHAROID),
                // A whole numeric must meet the integer that it equals.
                KeyFamily::Number => whole_number(datum).map_or_else(|| hashed().value() as u64, key::from_ordinal),
                KeyFamily::Hashed(..) => key::mix(hashed().value() as u64),
            }
        }
    }
}

/// The header of a plain varlena that has this many bytes in all.
fn varlena_header(bytes: usize) -> [u8; 4] {
    (if cfg!(target_endian = "little") { bytes << 2 } else { bytes } as u32).to_ne_bytes()
}

fn aligned<'a>(buffer: &'a mut Vec<u64>, header: &[u8], content: &[u8]) -> Field<'a> {
    if content.len() > MAX_VALUE_BYTES {
        return Field::TooWide;
    }
    buffer.resize((MAX_VALUE_BYTES + pg_sys::VARHDRSZ).div_ceil(size_of::<u64>()), 0);
    let bytes = &mut bytemuck::cast_slice_mut(buffer)[..header.len() + content.len()];
    bytes[..header.len()].copy_from_slice(header);
    bytes[header.len()..].copy_from_slice(content);
    Field::Value(Cell::Bytes(bytes))
}

/// Hashes the whole text, since long keys such as paths and URLs often differ only near their end.
///
/// # Safety
/// `datum` is a varlena.
unsafe fn text_key(datum: Datum, is_padded: bool) -> Key {
    let given = datum.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the content is read from a plain value, before the copy that expanding made is freed.
    unsafe {
        let plain = if is_plain(given) { given } else { pg_sys::pg_detoast_datum_packed(given) };
        let mut bytes = content(plain);
        while is_padded && let [leading @ .., b' '] = bytes {
            bytes = leading;
        }
        let key = key::from_bytes(bytes).wrapping_add(bytes.len() as u64);
        if plain != given {
            pg_sys::pfree(plain.cast());
        }
        key
    }
}

/// # Safety
/// `datum` is a numeric.
unsafe fn whole_number(datum: Datum) -> Option<i64> {
    // SAFETY: the caller's promise; the result is a new C string.
    unsafe {
        let text = pg_sys::numeric_normalize(pg_sys::pg_detoast_datum(datum.cast_mut_ptr()).cast());
        CStr::from_ptr(text).to_str().ok()?.parse().ok()
    }
}

/// # Safety
/// `pointer` is a varlena.
unsafe fn is_plain(pointer: *const pg_sys::varlena) -> bool {
    // SAFETY: the caller's promise.
    unsafe { varlena::varatt_is_4b_u(pointer) || varlena::varatt_is_1b(pointer) && !varlena::varatt_is_1b_e(pointer) }
}

/// # Safety
/// `pointer` is a varlena that [`is_plain`], and lives for `'a`.
unsafe fn content<'a>(pointer: *const pg_sys::varlena) -> &'a [u8] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(varlena::vardata_any(pointer).cast(), varlena::varsize_any_exhdr(pointer)) }
}

/// The key of a row whose parts have these keys.
#[inline(always)]
pub fn composite_key(parts: impl IntoIterator<Item = Option<Key>>) -> Option<Key> {
    let mut parts = parts.into_iter();
    let first = parts.next()??;
    parts.try_fold(first, |leading, part| Some(key::combine(leading, part?)))
}
