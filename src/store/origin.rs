//! What a table was like when its synopsis was made. This is part of the stored format.

use super::horizon::Horizon;
use super::layout_id::LayoutId;
use super::{Address, Kind};
use crate::pg::schema::activity;
use crate::pg::schema::relation::{self, Relation};
use crate::terms::computation::Computation;
use crate::terms::term::{Formula, Term};
use pgrx::pg_sys::{self, Oid};
use serde::{Deserialize, Serialize};
use tkhist_core::format::{Damage, codec};
use tkhist_core::key::{self, Key};
use tkhist_core::synopsis::TableDescription;

/// Stands among the columns for the one that tells which part a row is in.
pub const PART_COLUMN: i16 = 0;
/// An expression is one more column. Their numbers go down from here, clear of the system columns.
pub const FIRST_COMPUTED: i16 = -100;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Origin {
    /// The table's row type, which tells it from a later table with the same OID.
    pub row_type: u32,
    /// Every column that is used, by number: computed ones too, and those that they read.
    pub attributes: Vec<Attribute>,
    /// The attribute number of each column that the build was given.
    pub columns: Vec<i16>,
    /// The attribute numbers of each key, in its domain's order.
    pub keys: Vec<Vec<i16>>,
    /// Format 1: what to add to the domain of a key to get that domain's number within the build.
    pub first_domain: u32,
    /// The tables that hold the rows, by OID: the table itself, its partitions or its children.
    pub parts: Vec<Part>,
    /// The share of rows whose keys are known from tracking, but whose other values are not.
    pub tracked_share: f64,
    /// One for each key, and none in format 1. Format 2 writes the fields from here on after the rest.
    #[serde(skip)]
    pub domains: Vec<KeyOrigin>,
    /// The share of the table's pages that the build read. Format 1 does not tell, and gives 1.
    #[serde(skip)]
    pub scanned_share: f64,
    /// The rows of changed partitions that were taken out by the sample's word, since the table was
    /// last read as a whole.
    #[serde(skip)]
    pub spliced_rows: f64,
    /// Written only if there are any.
    #[serde(skip)]
    pub computed: Vec<Computed>,
}

/// An expression that is a part of a key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Computed {
    pub number: i16,
    pub formula: Formula,
    /// What the formula came to when its values were computed.
    pub signature: String,
}

impl Computed {
    /// `None` if the formula means something else by now, or nothing.
    pub fn computation(&self, table: Oid) -> Option<Computation> {
        Computation::new(table, &self.formula).ok().filter(|now| now.signature == self.signature)
    }
}

/// The layout that a key was counted against.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeyOrigin {
    pub layout: LayoutId,
    /// How badly the layout suited the key when it was made; 1 at best.
    pub first_misfit: f32,
    /// Whether it has come to suit the key much worse, so that the domain should be laid out again.
    pub has_shifted: bool,
    /// Whether a fold has added slots to it, which the table's next refresh should tidy up.
    pub is_patched: bool,
}

impl KeyOrigin {
    pub fn new(layout: LayoutId) -> Self {
        Self { layout, first_misfit: 1.0, has_shifted: false, is_patched: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attribute {
    pub number: i16,
    pub type_id: u32,
    pub collation: u32,
}

impl Attribute {
    pub fn current(table: Oid, number: i16) -> Option<Self> {
        relation::attribute(table, number).map(|(form, _)| Self::of(&form))
    }

    pub fn of(form: &pg_sys::FormData_pg_attribute) -> Self {
        Self { number: form.attnum, type_id: form.atttypid.to_u32(), collation: form.attcollation.to_u32() }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Part {
    pub table: u32,
    pub rows: f64,
    /// The pages and rows that the planner would have assumed.
    pub planner_size: (u32, f64),
    pub activity: Activity,
    pub horizon: Horizon,
}

impl Part {
    /// Holds the place of a partition that was dropped while its table was read.
    pub fn dropped(table: Oid) -> Self {
        Self {
            table: table.to_u32(),
            rows: 0.0,
            planner_size: (0, 0.0),
            activity: Activity::default(),
            horizon: Horizon::default(),
        }
    }

    /// The part as it is now, known to hold `rows`.
    pub fn observe(relation: &Relation, rows: f64) -> Self {
        let activity = Activity::current(relation.id()).expect("an open table exists");
        Self {
            table: relation.id().to_u32(),
            rows,
            planner_size: relation.planner_size(),
            activity,
            horizon: Horizon::current(),
        }
    }
}

/// What the catalog and the statistics say about a table's changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    /// Changes with TRUNCATE and every rewrite.
    pub file: u32,
    pub reltuples: f32,
    pub relpages: i32,
    pub inserted: i64,
    pub updated: i64,
    pub updated_in_place: i64,
    pub deleted: i64,
}

impl Activity {
    pub fn current(table: Oid) -> Option<Self> {
        let class = crate::pg::schema::catalog::class(table)?;
        let [inserted, updated, updated_in_place, deleted] = activity::change_counters(table);
        Some(Self {
            file: class.relfilenode.to_u32(),
            reltuples: class.reltuples,
            relpages: class.relpages,
            inserted,
            updated,
            updated_in_place,
            deleted,
        })
    }
}

/// All that a table's blob says about itself.
pub struct Described {
    pub table: TableDescription,
    pub origin: Origin,
}

impl Described {
    pub fn new(mut table: TableDescription) -> Result<Self, Damage> {
        let complete = |(origin, domains, scanned_share, spliced_rows), computed| Origin {
            domains,
            scanned_share,
            spliced_rows,
            computed,
            ..origin
        };
        let origin = codec::decode(&table.origin)
            .map(|fields| complete(fields, Vec::new()))
            .or_else(|_| codec::decode(&table.origin).map(|(fields, computed)| complete(fields, computed)))
            .or_else(|_| codec::decode(&table.origin).map(|origin| Origin { scanned_share: 1.0, ..origin }))?;
        if origin.scanned_share < 1.0 {
            let pages: f64 = origin.parts.iter().map(|part| f64::from(part.planner_size.0)).sum();
            table.block_rows = (table.rows / (pages * origin.scanned_share).max(1.0)).max(0.0);
        }
        let fits = origin.keys.len() == table.keys.len()
            && (origin.domains.is_empty() || origin.domains.len() == table.keys.len())
            && table.columns.iter().all(|column| usize::from(column.source) < origin.columns.len());
        if fits { Ok(Self { table, origin }) } else { Err(Damage::Malformed) }
    }

    /// The same for two keys that can be joined. `own` is the address of this table's blob.
    pub fn domain_address(&self, table: Address, key: usize) -> Address {
        match self.origin.domains.get(key) {
            Some(key) => key.layout.address(),
            None => {
                let object = self.origin.first_domain.wrapping_add(self.table.keys[key].domain);
                Address { kind: Kind::DomainOfFormat1, object, ..table }
            }
        }
    }
}

impl Origin {
    pub fn encode(&self) -> Vec<u8> {
        let fields = (self, &self.domains, self.scanned_share, self.spliced_rows);
        if self.computed.is_empty() { codec::encode(&fields) } else { codec::encode(&(fields, &self.computed)) }
    }

    pub fn attribute(&self, number: i16) -> Option<&Attribute> {
        self.attributes.iter().find(|attribute| attribute.number == number)
    }

    pub fn computed(&self, number: i16) -> Option<&Computed> {
        self.computed.iter().find(|computed| computed.number == number)
    }

    pub fn term(&self, number: i16) -> Term {
        self.computed(number).map_or(Term::Column(number), |computed| Term::Expression(computed.formula.clone()))
    }

    pub fn key_terms(&self, key: usize) -> Vec<Term> {
        self.keys[key].iter().map(|&number| self.term(number)).collect()
    }

    /// The position of the key that has these terms in this order.
    pub fn find_key(&self, terms: &[Term]) -> Option<usize> {
        (0..self.keys.len()).find(|&key| self.key_terms(key) == terms)
    }

    /// The table's own columns that these were made from, and whose privileges guard them.
    pub fn inputs_of(&self, numbers: impl IntoIterator<Item = i16>) -> Vec<i16> {
        numbers.into_iter().flat_map(|number| self.term(number).inputs().to_vec()).collect()
    }

    /// Stands for the columns and types that the table's keys are made from.
    pub fn key_signature(&self) -> i64 {
        let add_column = |hash: Key, number: &i16| {
            let (type_id, collation) =
                self.attribute(*number).map_or((0, 0), |attribute| (attribute.type_id, attribute.collation));
            let computed = self.computed(*number);
            let hash =
                computed.map_or(hash, |computed| key::combine(hash, key::from_bytes(computed.signature.as_bytes())));
            [*number as u64, type_id.into(), collation.into()].into_iter().fold(hash, key::combine)
        };
        self.keys.iter().fold(self.row_type.into(), |hash, key| key.iter().fold(key::mix(hash), add_column)) as i64
    }

    pub fn part_index(&self, table: Oid) -> Option<usize> {
        self.parts.binary_search_by_key(&table.to_u32(), |part| part.table).ok()
    }
}
