//! One table as the build sees it: where its rows are, and which of its columns are kept.

use crate::joins::Discovery;
use crate::pg::data::cells::{ColumnType, KeyType};
use crate::pg::data::text;
use crate::pg::executor::spi;
use crate::pg::schema::catalog;
use crate::pg::schema::relation::Relation;
use crate::store::origin::{Attribute, Origin, PART_COLUMN, Part};
use pgrx::pg_sys::{self, Oid};
use tkhist_core::build::{ColumnSpec, Detail, KeySpec, TableSpec};

/// The most filter columns that one table keeps.
pub const MAX_COLUMNS: usize = 40;
/// A block sample reads at least about this many pages of a table.
const LEAST_SAMPLED_PAGES: f64 = 300.0;

pub struct Shape {
    pub table: Oid,
    pub owner: Oid,
    pub is_home: bool,
    /// The table and all that inherit from it, by OID.
    pub family: Vec<Oid>,
    /// Those of the family that hold rows.
    pub parts: Vec<Oid>,
    pub keys: Vec<KeyShape>,
    pub columns: Vec<ColumnShape>,
    /// Columns beyond [`MAX_COLUMNS`].
    pub left_out: Vec<i16>,
    attributes: Vec<pg_sys::FormData_pg_attribute>,
    indexes: Vec<Index>,
    pages: f64,
    can_sample_blocks: bool,
}

pub struct KeyShape {
    pub columns: Vec<(i16, KeyType)>,
    pub domain: usize,
    pub is_unique: bool,
    /// The column that tells when a key came to be, for keys whose own order does not.
    pub age: Option<(i16, ColumnType)>,
}

pub struct ColumnShape {
    pub number: i16,
    pub column_type: ColumnType,
    detail: Detail,
}

struct Index {
    columns: Vec<i16>,
    is_unique: bool,
}

impl Shape {
    /// Locks the table against DDL. `None` if it was dropped.
    pub fn open(table: Oid, is_home: bool) -> Option<Self> {
        let relation = Relation::open(table)?;
        let members: Vec<Relation> = descendants(table).into_iter().filter_map(Relation::open).collect();
        let holds_rows = |member: &&Relation| member.kind() != pg_sys::RELKIND_PARTITIONED_TABLE;
        let is_plain =
            |part: &Relation| part.kind() != pg_sys::RELKIND_FOREIGN_TABLE && !part.class().relforcerowsecurity;
        // A unique index on a parent says nothing about its children, unless they are partitions.
        let is_one_table = members.len() == 1 || relation.kind() == pg_sys::RELKIND_PARTITIONED_TABLE;
        Some(Self {
            table,
            owner: relation.class().relowner,
            is_home,
            family: members.iter().map(Relation::id).collect(),
            parts: members.iter().filter(holds_rows).map(Relation::id).collect(),
            keys: Vec::new(),
            columns: Vec::new(),
            left_out: Vec::new(),
            attributes: relation.attributes(),
            indexes: indexes(&relation, is_one_table),
            pages: members.iter().filter(holds_rows).map(|part| f64::from(part.planner_size().0)).sum(),
            can_sample_blocks: members.iter().all(is_plain),
        })
    }

    /// `None` for a column that holds no stored values, or whose type cannot be hashed.
    pub fn key_type(&self, number: i16) -> Option<KeyType> {
        self.stored_attributes()
            .find(|form| form.attnum == number)
            .and_then(|form| KeyType::new(form.atttypid, form.attcollation))
    }

    pub fn add_key(&mut self, columns: Vec<(i16, KeyType)>, domain: usize) {
        let is_key_column = |number: &i16| columns.iter().any(|(own, _)| own == number);
        let is_unique = self.indexes.iter().any(|index| index.is_unique && index.columns.iter().all(is_key_column));
        self.keys.push(KeyShape { columns, domain, is_unique, age: None });
    }

    /// Keeps first the columns that the user or the workload named, then indexed ones, then the rest.
    pub fn choose_columns(&mut self, discovery: &Discovery) {
        let is_in = |list: &[(Oid, i16)], number: i16| list.contains(&(self.table, number));
        let is_key = |number: i16| self.keys.iter().any(|key| matches!(key.columns[..], [(own, _)] if own == number));
        let is_id = |number: i16| {
            is_key(number) || self.indexes.iter().any(|index| index.is_unique && index.columns == [number])
        };
        let shape = |form: &pg_sys::FormData_pg_attribute| {
            let detail = match form.attnum {
                number if is_in(&discovery.categorical, number) => Detail::Categorical,
                number if is_id(number) => Detail::Coarse,
                _ => Detail::Normal,
            };
            ColumnShape { number: form.attnum, column_type: ColumnType::new(form.atttypid, form.attcollation), detail }
        };
        let mut columns: Vec<_> =
            self.stored_attributes().filter(|form| !is_in(&discovery.excluded, form.attnum)).map(shape).collect();
        columns.sort_by_key(|&ColumnShape { number, detail, .. }| {
            let is_indexed = self.indexes.iter().any(|index| index.columns.contains(&number));
            (detail != Detail::Categorical, !is_in(&discovery.filtered, number), !is_indexed)
        });
        self.left_out = columns.drain(columns.len().min(MAX_COLUMNS)..).map(|column| column.number).collect();
        columns.sort_by_key(|column| column.number);

        let is_time = |base| matches!(base, pg_sys::DATEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID);
        let first_time = columns
            .iter()
            .find(|column| is_time(column.column_type.base))
            .map(|column| (column.number, column.column_type));
        for key in self.keys.iter_mut().filter(|key| key.is_unique) {
            let first_ordinal = key
                .columns
                .iter()
                .find(|(_, part)| part.column.is_ordinal())
                .map(|&(number, part)| (number, part.column));
            key.age =
                if key.columns.len() == 1 && first_ordinal.is_some() { None } else { first_time.or(first_ordinal) };
        }
        if self.parts.len() > 1 {
            let column_type = ColumnType::new(pg_sys::INT4OID, pg_sys::InvalidOid);
            columns.push(ColumnShape { number: PART_COLUMN, column_type, detail: Detail::Categorical });
        }
        self.columns = columns;
    }

    /// The share of the table's pages to read, when it is built with `all`.
    pub fn scan_share(&self, percent: f64, all: &[Self]) -> f64 {
        // A sample would miss the very rows that the dominant keys refer to.
        let is_referenced = self.keys.iter().any(|key| key.is_unique);
        let sampled_pages = || percent / 100.0 * all.iter().map(|shape| shape.pages).sum::<f64>();
        if !self.can_sample_blocks || is_referenced && self.pages <= sampled_pages() {
            return 1.0;
        }
        (percent / 100.0).max(LEAST_SAMPLED_PAGES / self.pages).min(1.0)
    }

    /// The numbers of all columns that the build reads, in ascending order.
    pub fn used_columns(&self) -> Vec<i16> {
        let in_keys = self.keys.iter().flat_map(|key| key.columns.iter().map(|&(number, _)| number));
        let mut numbers: Vec<i16> =
            in_keys.chain(self.columns.iter().map(|column| column.number)).filter(|&n| n != PART_COLUMN).collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    pub fn column_name(&self, number: i16) -> String {
        text::quote(&catalog::column_name(self.table, number).unwrap_or_default())
    }

    pub fn spec(&self) -> TableSpec {
        let column = |ColumnShape { column_type, detail, .. }: &ColumnShape| ColumnSpec {
            host_ordered: column_type.family.is_some() && !column_type.is_ordinal(),
            detail: *detail,
        };
        TableSpec {
            keys: self.keys.iter().map(|key| KeySpec { domain: key.domain, is_unique: key.is_unique }).collect(),
            columns: self.columns.iter().map(column).collect(),
        }
    }

    pub fn origin(&self, parts: Vec<Part>, first_domain: u32) -> Origin {
        Origin {
            row_type: catalog::class(self.table).expect("the table is locked").reltype.to_u32(),
            attributes: self
                .used_columns()
                .into_iter()
                .filter_map(|number| Attribute::current(self.table, number))
                .collect(),
            columns: self.columns.iter().map(|column| column.number).collect(),
            keys: self.keys.iter().map(|key| key.columns.iter().map(|&(number, _)| number).collect()).collect(),
            first_domain,
            parts,
            tracked_share: 0.0,
        }
    }

    fn stored_attributes(&self) -> impl Iterator<Item = &pg_sys::FormData_pg_attribute> {
        const VIRTUAL: u8 = b'v';
        self.attributes.iter().filter(|form| !form.attisdropped && form.attgenerated as u8 != VIRTUAL)
    }
}

/// The table and all that inherit from it, by OID. Temporary children belong to their sessions.
pub fn descendants(table: Oid) -> Vec<Oid> {
    if catalog::class(table).is_none_or(|class| !class.relhassubclass) {
        return vec![table];
    }
    let rows = crate::store::tables::query(
        "WITH RECURSIVE family(id) AS (
             SELECT $1::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = id WHERE NOT inhdetachpending)
         SELECT id FROM family JOIN pg_class c ON c.oid = id WHERE relpersistence <> 't' ORDER BY id",
        &[table.into()],
    );
    rows.iter().filter_map(|row| row[0].oid()).collect()
}

fn indexes(relation: &Relation, may_be_unique: bool) -> Vec<Index> {
    if !relation.class().relhasindex {
        return Vec::new();
    }
    let sql = "SELECT (indkey::int2[])[0:indnkeyatts - 1], indisunique AND indisvalid AND indpred IS NULL FROM pg_index WHERE indrelid = $1";
    let index = |row: &spi::Row| Index {
        columns: row[0].list().iter().filter_map(|number| Some(number.int()? as i16)).collect(),
        is_unique: may_be_unique && row[1].bool(),
    };
    crate::store::tables::query(sql, &[relation.id().into()]).iter().map(index).collect()
}
