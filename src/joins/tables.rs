//! What the catalog says: which tables can have state, their keys and their expressions.

use super::{Join, Key, MAX_KEY_COLUMNS, Origin};
use crate::pg::data::value::Value;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::{inheritance, role, types};
use crate::pg::version;
use crate::store::tables::query;
use crate::terms::computation::{self, Computation};
use crate::terms::indexes::{self, Index};
use crate::terms::term::Term;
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

/// The same key in the table's root, unless the root lacks a column. An expression is written as
/// it would be now, if it still can be.
pub fn at_root(key: &Key) -> Option<Key> {
    let table = inheritance::root(key.table);
    let term = |term: &Term| term.moved(key.table, table).map(|moved| current(table, &moved).unwrap_or(moved));
    Some(Key { table, terms: key.terms.iter().map(term).collect::<Option<_>>()? })
}

/// `None` for an expression that can be no key.
fn current(table: Oid, term: &Term) -> Option<Term> {
    term.formula().map_or_else(|| Some(term.clone()), |formula| Some(Computation::new(table, formula).ok()?.term))
}

/// Whether the current role may see a message that can quote any value of the table. To own the
/// database is not enough.
pub fn may_quote(table: Oid) -> bool {
    let columns = 1..=catalog::class(table).map_or(0, |class| class.relnatts);
    version::owns_table(role::current(), table)
        || role::may_read_all_rows(table, columns.filter(|&number| catalog::has_column(table, number)))
}

pub fn numbers(list: &Value) -> Vec<i16> {
    list.list().iter().filter_map(|number| Some(number.int()? as i16)).collect()
}

pub struct Unique {
    pub terms: Vec<Term>,
    pub is_primary: bool,
}

#[derive(Default)]
pub struct Root {
    pub uniques: Vec<Unique>,
    /// Those of its indexes and of CREATE STATISTICS that can be keys, in a fixed order.
    pub expressions: Vec<Term>,
}

/// The tables that can have state. Each schema is read when it is first asked about.
#[derive(Default)]
pub struct Roots(RefCell<HashMap<Oid, Rc<SchemaRoots>>>);

type SchemaRoots = HashMap<Oid, Rc<Root>>;

fn read_schema(schema: Oid) -> SchemaRoots {
    let mut roots: HashMap<Oid, Root> = list_roots(schema).into_iter().map(|table| (table, Root::default())).collect();
    let rows = query(
        "SELECT DISTINCT ON (1, 2) indrelid, (indkey::int2[])[0:indnkeyatts - 1], indisprimary FROM pg_index
         WHERE indrelid = ANY ($2) AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND indnkeyatts <= $1::int
         ORDER BY 1, 2, 3 DESC",
        &[MAX_KEY_COLUMNS.into(), roots.keys().copied().collect()],
    );
    for row in rows {
        let unique =
            Unique { terms: numbers(&row[1]).into_iter().map(Term::Column).collect(), is_primary: row[2].bool() };
        roots.entry(row[0].oid().unwrap_or_default()).or_default().uniques.push(unique);
    }
    add_expressions(&mut roots);
    roots.into_iter().map(|(table, root)| (table, root.into())).collect()
}

fn add_expressions(roots: &mut HashMap<Oid, Root>) {
    let rows = query(
        "SELECT indrelid, indexrelid, true FROM pg_index WHERE indrelid = ANY ($1) AND indisvalid AND indexprs IS NOT NULL
         UNION ALL SELECT stxrelid, oid, false FROM pg_statistic_ext WHERE stxrelid = ANY ($1) AND stxexprs IS NOT NULL",
        &[roots.keys().copied().collect()],
    );
    for row in rows {
        let (table, id) = (row[0].oid().unwrap_or_default(), row[1].oid().unwrap_or_default());
        let (terms, is_unique) = match row[2].bool() {
            true => Index::read(id, true).map_or_else(Default::default, |index| (index.terms, index.is_unique)),
            false => (indexes::of_statistics(id).into_iter().map(Some).collect(), false),
        };
        let terms: Vec<Option<Term>> = terms.iter().map(|term| current(table, term.as_ref()?)).collect();
        let root = roots.entry(table).or_default();
        root.expressions.extend(terms.iter().flatten().filter(|term| term.formula().is_some()).cloned());
        let key = terms.into_iter().collect::<Option<Vec<_>>>().filter(|key| is_unique && key.len() <= MAX_KEY_COLUMNS);
        let key = key.filter(|key| root.uniques.iter().all(|unique| unique.terms != *key));
        root.uniques.extend(key.map(|terms| Unique { terms, is_primary: false }));
    }
    for root in roots.values_mut() {
        root.uniques.sort_by(|a, b| a.terms.cmp(&b.terms));
        root.expressions.sort();
        root.expressions.dedup();
    }
}

impl Roots {
    fn of_schema(&self, schema: Oid) -> Rc<SchemaRoots> {
        self.0.borrow_mut().entry(schema).or_insert_with(|| read_schema(schema).into()).clone()
    }

    fn find(&self, table: Oid) -> Option<Rc<Root>> {
        self.of_schema(catalog::class(table)?.relnamespace).get(&table).cloned()
    }

    pub fn contains(&self, table: Oid) -> bool {
        self.find(table).is_some()
    }

    /// A sort key that does not depend on OIDs.
    pub fn order(&self, key: &Key) -> (Option<[String; 2]>, Vec<Term>) {
        (catalog::names(key.table), key.terms.clone())
    }

    pub fn get(&self, table: Oid) -> Rc<Root> {
        self.find(table).unwrap_or_default()
    }

    pub fn is_unique(&self, key: &Key) -> bool {
        self.get(key.table).uniques.iter().any(|unique| unique.terms.iter().all(|term| key.terms.contains(term)))
    }

    pub fn can_join(&self, left: &Key, right: &Key) -> bool {
        let comparable = |(l, r)| match (computation::base_type(left.table, l), computation::base_type(right.table, r))
        {
            (Some(left), Some(right)) => types::comparable(left, right),
            _ => false,
        };
        self.contains(left.table)
            && self.contains(right.table)
            && left.terms.len() == right.terms.len()
            && left.terms.iter().zip(&right.terms).all(comparable)
    }

    /// The foreign keys, between roots, of the schemas of these tables and of all schemas that they
    /// lead to. Partitions may repeat one.
    pub fn foreign_keys(&self, tables: impl Iterator<Item = Oid>) -> Vec<Join> {
        let (mut pending, mut seen, mut joins) = (tables.collect::<Vec<_>>(), HashSet::new(), Vec::new());
        while let Some(table) = pending.pop() {
            if let Some(class) = catalog::class(table).filter(|class| seen.insert(class.relnamespace)) {
                let declared = self.foreign_keys_of(class.relnamespace);
                pending.extend(declared.iter().map(|join| join.to.table));
                joins.extend(declared);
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
        let key = |table: &Value, columns| at_root(&Key::of_columns(table.oid()?, &numbers(columns)));
        rows.iter()
            .filter_map(|row| {
                Some(Join { from: key(&row[0], &row[1])?, to: key(&row[2], &row[3])?, origin: Origin::ForeignKey })
            })
            .filter(|join| self.contains(join.from.table) && self.contains(join.to.table))
            .collect()
    }
}
