//! One table as the build sees it: where its rows are, and which of its columns are kept.

use super::entry::{Domain, Entry};
use super::extent;
use crate::joins::Discovery;
use crate::pg::data::cells::{ColumnType, KeyType};
use crate::pg::schema::relation::{self, Relation};
use crate::pg::schema::{catalog, inheritance};
use crate::store::origin::{Attribute, Computed, FIRST_COMPUTED, Origin, PART_COLUMN, Part};
use crate::terms::computation::Computation;
use crate::terms::indexes::Index;
use crate::terms::term::Term;
use pgrx::pg_sys::{self, Oid};
use tkhist_core::build::{ColumnSpec, Detail, KeySpec, TableSpec};

/// The most filter columns that one table keeps.
pub const MAX_COLUMNS: usize = 40;

pub struct Shape {
    pub table: Oid,
    pub schema: Oid,
    row_type: Oid,
    /// The table and all that inherit from it, by OID.
    pub family: Vec<Oid>,
    /// Those of the family that hold rows.
    pub parts: Vec<Oid>,
    pub keys: Vec<KeyShape>,
    pub columns: Vec<ColumnShape>,
    /// Columns beyond [`MAX_COLUMNS`].
    pub left_out: Vec<i16>,
    /// The expressions of the keys, each with its number as a column.
    pub computed: Vec<(i16, Computation)>,
    attributes: Vec<pg_sys::FormData_pg_attribute>,
    indexes: Vec<Index>,
    pub pages: f64,
    /// A guess.
    pub rows: f64,
    pub can_sample_blocks: bool,
    /// Whether every part is.
    pub is_heap: bool,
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

impl Shape {
    /// `None` if a key's types are no longer those of its domain.
    pub fn new(relation: &Relation, entry: &Entry, domains: &[Domain], discovery: &Discovery) -> Option<Self> {
        let members: Vec<_> = inheritance::family(entry.table).into_iter().filter_map(catalog::class).collect();
        let parts = || members.iter().filter(|class| class.relkind as u8 != pg_sys::RELKIND_PARTITIONED_TABLE);
        let size = |class: &pg_sys::FormData_pg_class| match Relation::open_briefly(class.oid) {
            Some(part) => extent::size(&part),
            None => (class.relpages.max(0).into(), class.reltuples.max(0.0).into()),
        };
        let (pages, rows) = parts().map(size).fold((0.0, 0.0), |all, part| (all.0 + part.0, all.1 + part.1));
        // A unique index on a parent says nothing about its children, unless they are partitions.
        let is_one_table = members.len() == 1 || relation.kind() == pg_sys::RELKIND_PARTITIONED_TABLE;
        let has_expressions = entry.keys.iter().any(|(key, _)| key.has_expression());
        let indexes = relation.index_ids().into_iter().filter_map(|index| Index::read(index, has_expressions));
        let mut shape = Self {
            table: entry.table,
            schema: relation.class().relnamespace,
            row_type: relation.class().reltype,
            family: members.iter().map(|class| class.oid).collect(),
            parts: parts().map(|class| class.oid).collect(),
            keys: Vec::new(),
            columns: Vec::new(),
            left_out: Vec::new(),
            computed: Vec::new(),
            attributes: relation.attributes(),
            indexes: indexes.map(|index| Index { is_unique: index.is_unique && is_one_table, ..index }).collect(),
            pages,
            rows,
            is_heap: parts().all(|class| class.relam == pg_sys::HEAP_TABLE_AM_OID),
            can_sample_blocks: members
                .iter()
                .all(|class| class.relkind as u8 != pg_sys::RELKIND_FOREIGN_TABLE && !class.relforcerowsecurity),
        };
        for (key, domain) in &entry.keys {
            let columns: Vec<_> = key.terms.iter().map(|term| shape.add_key_column(term)).collect::<Option<_>>()?;
            if !columns.iter().map(|(_, part)| &part.family).eq(&domains[*domain].families) {
                return None;
            }
            let is_unique = shape.indexes.iter().any(|index| index.makes_unique(&key.terms));
            shape.keys.push(KeyShape { columns, domain: *domain, is_unique, age: None });
        }
        shape.choose_columns(discovery);
        Some(shape)
    }

    fn add_key_column(&mut self, term: &Term) -> Option<(i16, KeyType)> {
        let known = self.computed.iter().find(|(_, computation)| computation.term == *term).map(|&(number, _)| number);
        let number = match (term, known) {
            (&Term::Column(number), _) => self.stored_attributes().find(|form| form.attnum == number)?.attnum,
            (_, Some(number)) => number,
            (Term::Expression(formula), None) => {
                let number = FIRST_COMPUTED - self.computed.len() as i16;
                let mut computation = Computation::new(self.table, formula).ok()?;
                // A few expressions print differently each time that they are read.
                computation.term = term.clone();
                self.computed.push((number, computation));
                number
            }
        };
        let Attribute { type_id, collation, .. } = self.attribute(number);
        Some((number, KeyType::new(type_id.into(), collation.into())?))
    }

    fn computation(&self, number: i16) -> Option<&Computation> {
        self.computed.iter().find(|(candidate, _)| *candidate == number).map(|(_, computation)| computation)
    }

    pub fn term(&self, number: i16) -> Term {
        self.computation(number).map_or(Term::Column(number), |computation| computation.term.clone())
    }

    pub fn key_terms(&self, key: &KeyShape) -> Vec<Term> {
        key.columns.iter().map(|&(number, _)| self.term(number)).collect()
    }

    /// The table's own columns that the expressions read.
    pub fn inputs(&self) -> impl Iterator<Item = i16> {
        self.computed.iter().flat_map(|(_, computation)| computation.term.inputs()).copied()
    }

    /// The number and the type that a column had when the shape was made.
    pub fn attribute(&self, number: i16) -> Attribute {
        match self.computation(number) {
            Some(computation) => {
                Attribute { number, type_id: computation.type_id.to_u32(), collation: computation.collation.to_u32() }
            }
            None => Attribute::of(&self.attributes[number as usize - 1]),
        }
    }

    /// Whether the columns in use are as they were. The table is not locked between the steps.
    pub fn is_intact(&self) -> bool {
        self.used_columns()
            .into_iter()
            .all(|number| number < 0 || Attribute::current(self.table, number) == Some(self.attribute(number)))
    }

    /// Keeps first the columns that the user or the workload named, then indexed ones, then the rest.
    fn choose_columns(&mut self, discovery: &Discovery) {
        let is_in = |list: &[(Oid, i16)], number: i16| list.contains(&(self.table, number));
        let is_key =
            |number: i16| self.keys.iter().any(|key| matches!(key.columns[..], [(column, _)] if column == number));
        // An expression that is a key may still be a date or a category, which filters need in detail.
        let is_id = |number: i16| {
            number > 0 && is_key(number) || self.indexes.iter().any(|index| index.makes_unique(&[self.term(number)]))
        };
        let shape = |number: i16| {
            let detail = match number {
                _ if is_in(&discovery.categorical, number) => Detail::Categorical,
                _ if is_id(number) => Detail::Coarse,
                _ => Detail::Normal,
            };
            let Attribute { type_id, collation, .. } = self.attribute(number);
            ColumnShape { number, column_type: ColumnType::new(type_id.into(), collation.into()), detail }
        };
        let stored =
            self.stored_attributes().map(|form| form.attnum).filter(|&number| !is_in(&discovery.excluded, number));
        let mut columns: Vec<_> = self.computed.iter().map(|&(number, _)| number).chain(stored).map(shape).collect();
        columns.sort_by_key(|&ColumnShape { number, detail, .. }| {
            let is_indexed = self.indexes.iter().any(|index| index.terms.contains(&Some(Term::Column(number))));
            (detail != Detail::Categorical, !is_in(&discovery.filtered, number), !is_indexed && number > 0)
        });
        self.left_out = columns.drain(columns.len().min(MAX_COLUMNS)..).map(|column| column.number).collect();
        columns.sort_by_key(|column| column.number);

        let is_time = |base| matches!(base, pg_sys::DATEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID);
        let first_time = columns
            .iter()
            .find(|column| column.number > 0 && is_time(column.column_type.base))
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

    /// The numbers of all columns that the build reads, in ascending order.
    pub fn used_columns(&self) -> Vec<i16> {
        let in_keys = self.keys.iter().flat_map(|key| key.columns.iter().map(|&(number, _)| number));
        let mut numbers: Vec<i16> = in_keys
            .chain(self.inputs())
            .chain(self.columns.iter().map(|column| column.number))
            .filter(|&n| n != PART_COLUMN)
            .collect();
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    pub fn column_name(&self, number: i16) -> String {
        self.term(number).sql(self.table, "")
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

    /// Without the layouts of the keys.
    pub fn origin(&self, parts: Vec<Part>) -> Origin {
        let computed = |(number, computation): &(i16, Computation)| {
            Some(Computed {
                number: *number,
                formula: computation.term.formula()?.clone(),
                signature: computation.signature.clone(),
            })
        };
        Origin {
            row_type: self.row_type.to_u32(),
            attributes: self.used_columns().into_iter().map(|number| self.attribute(number)).collect(),
            columns: self.columns.iter().map(|column| column.number).collect(),
            keys: self.keys.iter().map(|key| key.columns.iter().map(|&(number, _)| number).collect()).collect(),
            first_domain: 0,
            parts,
            tracked_share: 0.0,
            domains: Vec::new(),
            scanned_share: 1.0,
            spliced_rows: 0.0,
            computed: self.computed.iter().filter_map(computed).collect(),
        }
    }

    fn stored_attributes(&self) -> impl Iterator<Item = &pg_sys::FormData_pg_attribute> {
        self.attributes.iter().filter(|form| relation::is_stored(form))
    }
}
