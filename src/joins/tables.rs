//! What the catalog says: which tables can have state, their unique keys and their foreign keys.

use super::{Join, Key, MAX_KEY_COLUMNS, Origin};
use crate::pg::data::value::Value;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::{inheritance, types};
use crate::store::tables::query;
use hashbrown::{HashMap, HashSet};
use pgrx::pg_sys::{self, Oid};
use std::cell::RefCell;
use std::rc::Rc;

/// The tables of a schema that can have state, in name order.
pub fn roots(schema: &Schema) -> Vec<Oid> {
    list_roots(schema.id)
}

fn list_roots(schema: Oid) -> Vec<Oid> {
    // OFFSET keeps each test an index probe, however many other schemas there are.
    let rows = query(
        "SELECT c.oid FROM pg_class c WHERE relnamespace = $1 AND c.oid >= $2::oid AND c.relpersistence <> 't'
           AND (c.relkind IN ('r', 'p') OR c.relkind = 'm' AND c.relispopulated
                OR c.relkind = 'f' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid))
           AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = c.oid OFFSET 0)
           AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e' OFFSET 0)
         ORDER BY c.relname",
        &[schema.into(), Oid::from(pg_sys::FirstNormalObjectId).into()],
    );
    rows.iter().filter_map(|row| row[0].oid()).collect()
}

/// The same columns in the table's root, unless the root lacks one.
pub fn at_root(key: &Key) -> Option<Key> {
    let table = inheritance::root(key.table);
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

/// The tables that can have state. Each schema is read when it is first asked about.
#[derive(Default)]
pub struct Roots(RefCell<HashMap<Oid, Rc<SchemaRoots>>>);

/// Each table's unique keys.
type SchemaRoots = HashMap<Oid, Rc<[Unique]>>;

fn read_schema(schema: Oid) -> SchemaRoots {
    let mut uniques: HashMap<Oid, Vec<Unique>> =
        list_roots(schema).into_iter().map(|table| (table, Vec::new())).collect();
    let rows = query(
        "SELECT DISTINCT ON (1, 2) indrelid, (indkey::int2[])[0:indnkeyatts - 1], indisprimary FROM pg_index
         WHERE indrelid = ANY ($2) AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND indnkeyatts <= $1::int
         ORDER BY 1, 2, 3 DESC",
        &[MAX_KEY_COLUMNS.into(), uniques.keys().copied().collect()],
    );
    for row in rows {
        let unique = Unique { columns: numbers(&row[1]), is_primary: row[2].bool() };
        uniques.entry(row[0].oid().unwrap_or_default()).or_default().push(unique);
    }
    uniques.into_iter().map(|(table, own)| (table, own.into())).collect()
}

impl Roots {
    fn of_schema(&self, schema: Oid) -> Rc<SchemaRoots> {
        self.0.borrow_mut().entry(schema).or_insert_with(|| read_schema(schema).into()).clone()
    }

    fn find(&self, table: Oid) -> Option<Rc<[Unique]>> {
        self.of_schema(catalog::class(table)?.relnamespace).get(&table).cloned()
    }

    pub fn contains(&self, table: Oid) -> bool {
        self.find(table).is_some()
    }

    /// A sort key that does not depend on OIDs.
    pub fn order(&self, key: &Key) -> (Option<[String; 2]>, Vec<i16>) {
        (catalog::names(key.table), key.columns.clone())
    }

    pub fn uniques(&self, table: Oid) -> Rc<[Unique]> {
        self.find(table).unwrap_or_default()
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

    /// The foreign keys, between roots, of the schemas of these tables and of all schemas that they
    /// lead to. Partitions may repeat one.
    pub fn foreign_keys(&self, tables: impl Iterator<Item = Oid>) -> Vec<Join> {
        let (mut pending, mut seen, mut joins) = (tables.collect::<Vec<_>>(), HashSet::new(), Vec::new());
        while let Some(table) = pending.pop() {
            if let Some(class) = catalog::class(table).filter(|class| seen.insert(class.relnamespace)) {
                let own = self.foreign_keys_of(class.relnamespace);
                pending.extend(own.iter().map(|join| join.to.table));
                joins.extend(own);
            }
        }
        joins
    }

    fn foreign_keys_of(&self, schema: Oid) -> Vec<Join> {
        let rows = query(
            "SELECT conrelid, conkey, confrelid, confkey FROM pg_constraint k
             WHERE conrelid = ANY ($1) AND contype = 'f' AND conparentid = 0
               AND NOT coalesce((to_jsonb(k) ->> 'conperiod')::boolean, false) -- overlap, not equality",
            &[self.of_schema(schema).keys().copied().flat_map(inheritance::family).collect()],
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
