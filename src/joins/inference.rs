//! Joins for the columns that have none: `tkhist_core::inference` proposes, and samples decide.
//!
//! Each table is read as its own owner. Only built-in types take part, so sampled values pass from
//! one owner's query to the other's without meeting user-defined code. An expression has been parsed and
//! checked, and is written into those queries as PostgreSQL prints it.

use super::tables::{self, Roots};
use super::{Join, Key, Origin};
use crate::pg::data::value::Value;
use crate::pg::entry::error::Report;
use crate::pg::executor::spi::{self, Row};
use crate::pg::schema::relation::Relation;
use crate::pg::schema::{catalog, inheritance, role, types};
use crate::pg::xact::subtransaction;
use crate::terms::computation;
use crate::terms::term::Term;
use hashbrown::HashSet;
use pgrx::pg_sys::{self, Oid};
use tkhist_core::expressions;
use tkhist_core::inference::{self, Column, Reference, Table, Unique};

/// The sizes of sample to try in turn: a column that is mostly NULL needs the larger.
const SAMPLE_PAGES: [f64; 2] = [32.0, 2048.0];
const ENOUGH_VALUES: usize = 20;
const MAX_VALUES: usize = 200;
/// Of all sampled values together, so that wide keys give a smaller sample.
const MAX_BYTES: usize = 4 << 20;
/// Bounds the reading of foreign partitions, which ignore TABLESAMPLE.
const MAX_ROWS: usize = 50_000;
/// A query locks every partition of its table. Beyond this many, only the largest is sampled, and
/// nothing is inferred to refer to the table.
const MOST_PARTITIONS: usize = 256;

/// The type that stands for those that a key of this type can be compared with.
fn family(type_id: Oid) -> Option<Oid> {
    match type_id {
        pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => Some(pg_sys::INT8OID),
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID => Some(pg_sys::TEXTOID),
        pg_sys::NUMERICOID | pg_sys::UUIDOID | pg_sys::DATEOID | pg_sys::BYTEAOID => Some(type_id),
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(type_id),
        _ => None,
    }
}

/// Infers joins among `tables` for the keys that refer to nothing in the `known` joins. Never reads
/// an `excluded` column, and tests only the columns of tables that are `is_open`.
pub fn infer(
    tables: &[Oid],
    is_open: impl Fn(Oid) -> bool,
    roots: &Roots,
    excluded: &[(Oid, i16)],
    known: &[Join],
) -> Vec<Join> {
    // A unique key that others refer to may still refer to a key itself.
    let sides = known.iter().flat_map(|join| [Some(&join.from), Some(&join.to).filter(|to| !roots.is_unique(to))]);
    let settled: HashSet<Key> = sides.flatten().map(Key::sorted).collect();
    let (described, terms): (Vec<_>, Vec<_>) = tables.iter().map(|&table| describe(table, roots, excluded)).unzip();
    let key = |table: usize, columns: &[usize]| Key {
        table: tables[table],
        terms: columns.iter().map(|&column| terms[table][column].clone()).collect(),
    };
    let join = |r: &Reference| Join { from: key(r.from, &r.columns), to: key(r.to, &r.key), origin: Origin::Inferred };
    let found = inference::infer(&described, |candidate| {
        let join = join(candidate);
        if settled.contains(&join.from.sorted()) || !is_open(join.from.table) {
            return None;
        }
        subtransaction::attempt_and_undo(|| inclusion(&join)).unwrap_or_else(|error| {
            // That of a partial index may fail on other rows.
            if join.from.has_expression() || join.to.has_expression() {
                return None;
            }
            // The message may quote a value.
            let is_shown = tables::may_quote(join.from.table) && tables::may_quote(join.to.table);
            let cause = if is_shown { format!(": {error}") } else { String::new() };
            Report::warning(format!("could not test whether {} joins {}", join.from, join.to))
                .detail(format!("Reading the tables failed{cause}."))
                .hint("If they join, declare it with tkhist_add_join().")
                .warn();
            None
        })
    });
    found.iter().map(join).collect()
}

/// Whether `join.to` holds the values of `join.from`, which is a single term. False if there is no telling.
pub fn holds(join: &Join) -> bool {
    let [from, to] =
        [&join.from, &join.to].map(|key| computation::base_type(key.table, &key.terms[0]).and_then(family));
    let share = || subtransaction::attempt_and_undo(|| inclusion(join)).ok().flatten();
    from.is_some() && from == to && share().is_some_and(|share| share >= inference::MIN_INCLUSION)
}

/// The table's columns and expressions that could be keys.
fn describe(table: Oid, roots: &Roots, excluded: &[(Oid, i16)]) -> (Table, Vec<Term>) {
    let column = |term: Term| {
        let family = family(computation::base_type(table, &term)?)?;
        let is_number = matches!(family, pg_sys::INT8OID | pg_sys::NUMERICOID);
        let expression = term.formula().map(|formula| formula.text.clone());
        let field = expression.as_deref().and_then(expressions::field_name);
        let name = field.or_else(|| catalog::column_name(table, *term.inputs().first()?))?;
        Some((Column { name, family: family.to_u32(), is_number, expression }, term))
    };
    let (root, count) = (roots.get(table), catalog::class(table).map_or(0, |class| class.relnatts));
    let all = (1..=count).map(Term::Column).chain(root.expressions.iter().cloned());
    let is_open = |term: &Term| term.inputs().iter().all(|&number| !excluded.contains(&(table, number)));
    let (columns, terms): (Vec<_>, Vec<_>) = all.filter(is_open).filter_map(column).unzip();
    let uniques = root.uniques.iter().filter_map(|unique| {
        let columns = unique.terms.iter().map(|term| terms.binary_search(term).ok()).collect::<Option<_>>()?;
        Some(Unique { columns, is_primary: unique.is_primary })
    });
    (Table { name: catalog::table_name(table), columns, uniques: uniques.collect() }, terms)
}

/// The share of a sample of the distinct values of `join.from` that `join.to` holds.
fn inclusion(join: &Join) -> Option<f64> {
    if inheritance::family(join.to.table).len() > MOST_PARTITIONS {
        return None;
    }
    let size = |part: Oid| Some((Relation::open_for_now(part)?.heap_pages()?, part));
    let family = inheritance::family(join.from.table);
    let (pages, from) = if family.len() > MOST_PARTITIONS {
        let (pages, table) =
            family.into_iter().filter(|&part| part != join.from.table).filter_map(size).max_by_key(|part| part.0)?;
        let terms = join.from.terms.iter().map(|term| term.moved(join.from.table, table)).collect::<Option<_>>()?;
        (f64::from(pages), Key { table, terms })
    } else {
        (family.into_iter().filter_map(size).map(|(pages, _)| f64::from(pages)).sum(), join.from.clone())
    };
    let mut values = Vec::new();
    for wanted in SAMPLE_PAGES {
        values = sample(&from, 100.0 * wanted / pages.max(wanted))?;
        if values.len() >= ENOUGH_VALUES || pages <= wanted {
            break;
        }
    }
    if values.is_empty() {
        return None;
    }
    Some(probe(&join.to, &values)? as f64 / values.len() as f64)
}

fn sample(key: &Key, percent: f64) -> Option<Vec<Row>> {
    let aliases: Vec<_> = (0..key.terms.len()).map(|i| format!("v{i}")).collect();
    let as_text = aliases.iter().map(|alias| format!("{alias}::text")).collect::<Vec<_>>().join(", ");
    let bytes = aliases.iter().map(|alias| format!("octet_length({alias}::text)")).collect::<Vec<_>>().join(" + ");
    let (columns, aliases, table) = (key.sql("").join(", "), aliases.join(", "), catalog::qualified_name(key.table));
    let sql = format!(
        "SELECT * FROM (
             SELECT ARRAY[{as_text}] COLLATE \"C\" AS parts FROM (
                 SELECT DISTINCT {aliases} FROM (
                     SELECT *, sum({bytes}) OVER (ROWS UNBOUNDED PRECEDING) AS bytes FROM (
                         SELECT {columns} FROM {table} TABLESAMPLE SYSTEM ($1) REPEATABLE (0)
                         WHERE ROW({columns}) IS NOT NULL LIMIT {MAX_ROWS}) sampled ({aliases})) measured
                 WHERE bytes <= {MAX_BYTES}) keys) texts
         ORDER BY hash_array(parts), parts LIMIT {MAX_VALUES}"
    );
    let rows = as_owner(key.table, &sql, &[percent.into()])?;
    Some(rows.iter().map(|row| row[0].list().to_vec()).collect())
}

fn probe(key: &Key, values: &[Row]) -> Option<i64> {
    let (mut arrays, mut aliases, mut tests) = (Vec::new(), Vec::new(), Vec::new());
    for (i, (sql, term)) in key.sql("k.").iter().zip(&key.terms).enumerate() {
        // The cast must suit the key's index.
        let cast = match computation::base_type(key.table, term)? {
            pg_sys::BPCHAROID => "bpchar".to_owned(),
            other => types::name(family(other)?),
        };
        arrays.push(format!("unnest(${}::text[])", i + 1));
        aliases.push(format!("v{i}"));
        tests.push(format!("{sql} = s.v{i}::{cast}"));
    }
    // OFFSET keeps it one index probe for each value, whatever the statistics say. An expression may
    // have no index, and then one scan must serve all.
    let fence = if key.has_expression() { "" } else { " OFFSET 0" };
    let sql = format!(
        "SELECT count(*) FROM ROWS FROM ({}) s ({}) WHERE EXISTS (SELECT FROM {} k WHERE {}{fence})",
        arrays.join(", "),
        aliases.join(", "),
        catalog::qualified_name(key.table),
        tests.join(" AND ")
    );
    let parameters: Vec<Value> =
        (0..key.terms.len()).map(|i| values.iter().map(|row| row[i].clone()).collect()).collect();
    as_owner(key.table, &sql, &parameters)?.first()?[0].int()
}

fn as_owner(table: Oid, sql: &str, parameters: &[Value]) -> Option<Vec<Row>> {
    Some(role::run_as(catalog::owner(table)?, || {
        for setting in [c"row_security", c"jit"] {
            role::set_inside_run_as(setting, c"off");
        }
        role::set_inside_run_as(c"max_parallel_workers_per_gather", c"0");
        // The parameters are sampled values, which plans and audit messages would quote.
        role::set_inside_run_as(c"client_min_messages", c"error");
        role::override_inside_run_as(c"auto_explain.log_min_duration", c"-1");
        spi::query(sql, parameters)
    }))
}
