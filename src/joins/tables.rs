//! What the catalog says: which tables can have state, their unique keys and their foreign keys.

use super::{Join, Key, MAX_KEY_COLUMNS, Origin};
use crate::pg::data::value::Value;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::{inheritance, types};
use crate::store::tables::query;
use hashbrown::HashMap;
use pgrx::pg_sys::{self, Oid};

/// The tables of a schema that can have state, in name order.
pub fn roots(schema: &Schema) -> Vec<Oid> {
    list_roots(Some(schema.id))
}

/// The top of the table's partition or inheritance tree, following first parents.
pub fn root_of(table: Oid) -> Oid {
    std::iter::successors(Some(table), |&table| inheritance::parent(table)).last().unwrap_or(table)
}

fn list_roots(schema: Option<Oid>) -> Vec<Oid> {
    let rows = query(
        "SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
         WHERE ($1::oid IS NULL OR n.oid = $1) AND c.oid >= $2::oid AND c.relpersistence <> 't'
           AND (c.relkind IN ('r', 'p') OR c.relkind = 'm' AND c.relispopulated
                OR c.relkind = 'f' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid))
           AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid)
           AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
         ORDER BY n.nspname, c.relname",
        &[schema.into(), Oid::from(pg_sys::FirstNormalObjectId).into()],
    );
    rows.iter().filter_map(|row| row[0].oid()).collect()
}

/// The same columns in the table's root, unless the root lacks one.
pub fn at_root(key: &Key) -> Option<Key> {
    let table = root_of(key.table);
    let number = |&column: &i16| catalog::column_number(table, &catalog::column_name(key.table, column)?);
    Some(Key { table, columns: key.columns.iter().map(number).collect::<Option<_>>()? })
}

pub fn numbers(list: &Value) -> Vec<i16> {
    list.list().iter().filter_map(|number| Some(number.int()? as i16)).collect()
}

pub struct Unique {
    pub columns: Vec<i16>,
    pub is_primary: bool,
}

/// The tables of the whole database that can have state.
pub struct Roots {
    ranks: HashMap<Oid, usize>,
    uniques: HashMap<Oid, Vec<Unique>>,
}

impl Roots {
    pub fn load() -> Self {
        let ranks = list_roots(None).into_iter().zip(0..).collect();
        let mut uniques: HashMap<Oid, Vec<Unique>> = HashMap::new();
        let rows = query(
            "SELECT DISTINCT ON (1, 2) indrelid, (indkey::int2[])[0:indnkeyatts - 1], indisprimary FROM pg_index
             WHERE indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND indnkeyatts <= $1::int
             ORDER BY 1, 2, 3 DESC",
            &[MAX_KEY_COLUMNS.into()],
        );
        for row in rows {
            let unique = Unique { columns: numbers(&row[1]), is_primary: row[2].bool() };
            uniques.entry(row[0].oid().unwrap_or_default()).or_default().push(unique);
        }
        Self { ranks, uniques }
    }

    pub fn contains(&self, table: Oid) -> bool {
        self.ranks.contains_key(&table)
    }

    /// A sort key that does not depend on OIDs.
    pub fn order(&self, key: &Key) -> (usize, Vec<i16>) {
        (self.ranks.get(&key.table).copied().unwrap_or(usize::MAX), key.columns.clone())
    }

    pub fn uniques(&self, table: Oid) -> &[Unique] {
        self.uniques.get(&table).map_or(&[], Vec::as_slice)
    }

    pub fn is_unique(&self, key: &Key) -> bool {
        self.uniques(key.table).iter().any(|unique| unique.columns.iter().all(|column| key.columns.contains(column)))
    }

    pub fn can_join(&self, left: &Key, right: &Key) -> bool {
        let comparable = |(&l, &r)| match (types::of_column(left.table, l), types::of_column(right.table, r)) {
            (Some(left), Some(right)) => types::comparable(left, right),
            _ => false,
        };
        self.contains(left.table)
            && self.contains(right.table)
            && left.columns.len() == right.columns.len()
            && left.columns.iter().zip(&right.columns).all(comparable)
    }

    /// The foreign keys of the database, between roots. Partitions may repeat one.
    pub fn foreign_keys(&self) -> Vec<Join> {
        let rows = query(
            "SELECT conrelid, conkey, confrelid, confkey FROM pg_constraint k
             WHERE contype = 'f' AND conparentid = 0
               AND NOT coalesce((to_jsonb(k) ->> 'conperiod')::boolean, false) -- overlap, not equality
               AND EXISTS (SELECT FROM pg_class WHERE oid = conrelid AND relpersistence <> 't')",
            &[],
        );
        let key = |table: &Value, columns| at_root(&Key { table: table.oid()?, columns: numbers(columns) });
        rows.iter()
            .filter_map(|row| {
                Some(Join { from: key(&row[0], &row[1])?, to: key(&row[2], &row[3])?, origin: Origin::ForeignKey })
            })
            .filter(|join| self.contains(join.from.table) && self.contains(join.to.table))
            .collect()
    }
}
