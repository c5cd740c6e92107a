//! Joins, templates and filter columns from the text of queries.

mod analysis;
mod usage;

use super::choices::{Choice, Kind};
use super::outlines::Completer;
use super::tables::{self, Roots};
use super::{Join, Key, MAX_KEY_COLUMNS, Request};
use crate::pg::data::text;
use crate::pg::entry::error::Report;
use crate::pg::executor::spi;
use crate::pg::schema::catalog::Schema;
use crate::pg::schema::role;
use crate::store;
use crate::terms::term::Term;
use hashbrown::{HashMap, HashSet};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::collections::BTreeMap;
use tkhist_core::inference::{equalities, normalized};
use usage::Usage;

/// The equalities between two mentions of tables in a query.
struct Link {
    mentions: [usize; 2],
    tables: [Oid; 2],
    pairs: Vec<(Term, Term)>,
}

/// What the request's queries say about the `covered` tables. `known` are the joins found otherwise.
pub fn derive(
    schema: &Schema,
    covered: &HashSet<Oid>,
    excluded: &[(Oid, i16)],
    roots: &Roots,
    known: &[Join],
    request: &Request,
) -> Vec<Choice> {
    let (usages, mut completer) = (read(schema, request), Completer::new(roots, covered, excluded));
    let queries: Vec<_> = usages.iter().map(|usage| links(usage, &mut completer)).collect();

    // What one query joins on by itself is a key in the others too.
    let alone = queries.iter().flatten().filter(|link| link.pairs.len() == 1).flat_map(|link| keys(link, &link.pairs));
    let mut known_keys: HashMap<Oid, Vec<Vec<Term>>> = HashMap::new();
    for key in known.iter().flat_map(|join| [join.from.clone(), join.to.clone()]).chain(alone) {
        let columns = known_keys.entry(key.table).or_default();
        if !columns.contains(&key.terms) {
            columns.push(key.terms);
        }
    }
    let known_in = |table: Oid| known_keys.get(&table).into_iter().flatten().map(Vec::as_slice).collect::<Vec<_>>();

    let (mut choices, mut seen) = (Vec::new(), HashSet::new());
    let mut add = |kind, mut keys: Vec<Key>| {
        // A choice belongs to the table of its first key.
        keys.sort_by_key(|key| (!covered.contains(&key.table), roots.order(key)));
        if covered.contains(&keys[0].table) && seen.insert((kind, keys.clone())) {
            choices.push(Choice { kind, keys });
        }
    };
    for links in &queries {
        pgrx::check_for_interrupts!();
        let mut edges = Vec::new();
        for link in links {
            let parts = equalities::split(&link.pairs, &known_in(link.tables[0]), &known_in(link.tables[1]));
            for part in parts.iter().filter(|part| part.len() <= MAX_KEY_COLUMNS) {
                let [left, right] = keys(link, part);
                edges.push([(link.mentions[0], left.sorted()), (link.mentions[1], right.sorted())]);
                add(Kind::Workload, vec![left, right]);
            }
        }
        for component in equalities::components(edges) {
            let keys: HashSet<_> = component.into_iter().map(|(_, key)| key).collect();
            if keys.len() > 1 {
                add(Kind::Template, keys.into_iter().collect());
            }
        }
    }
    for &(table, column) in usages.iter().flat_map(|usage| &usage.filtered) {
        if let Some(key) = tables::at_root(&Key::of_columns(table, &[column])) {
            add(Kind::Filtered, vec![key]);
        }
    }
    choices
}

fn keys(link: &Link, pairs: &[(Term, Term)]) -> [Key; 2] {
    let (left, right) = pairs.iter().cloned().unzip();
    [Key { table: link.tables[0], terms: left }, Key { table: link.tables[1], terms: right }]
}

fn links(usage: &Usage, completer: &mut Completer<'_>) -> Vec<Link> {
    let mut links = BTreeMap::new();
    for sides in &usage.equalities {
        let mut sides = sides.each_ref();
        sides.sort_by_key(|side| side.mention);
        if let Some([left, right]) = completer.keys(sides) {
            let (mentions, tables) = (sides.map(|side| side.mention), [left.table, right.table]);
            let link = links.entry(mentions).or_insert(Link { mentions, tables, pairs: Vec::new() });
            let pair = (left.terms[0].clone(), right.terms[0].clone());
            if let Err(position) = link.pairs.binary_search(&pair) {
                link.pairs.insert(position, pair);
            }
        }
    }
    // Other queries likely join on the columns alone.
    let on_columns = |link: &Link| {
        let pairs = link.pairs.iter().filter(|(left, right)| left.column().and(right.column()).is_some());
        let pairs: Vec<_> = pairs.cloned().collect();
        (1..link.pairs.len()).contains(&pairs.len()).then_some(Link { pairs, ..*link })
    };
    links.into_values().flat_map(|link| on_columns(&link).into_iter().chain([link])).collect()
}

fn read(schema: &Schema, request: &Request) -> Vec<Usage> {
    let path = analysis::search_path_from(&schema.name);
    let analyze = |sql: &str| {
        pgrx::check_for_interrupts!();
        analysis::usages(sql, &path).or_else(|error| match normalized::repair(sql) {
            repaired if repaired != sql => analysis::usages(&repaired, &path),
            _ => Err(error),
        })
    };
    let mut usages = Vec::new();
    for (index, sql) in request.workload.iter().flatten().enumerate() {
        match analyze(sql) {
            Ok(found) => usages.extend(found),
            Err(error) => Report::warning(format!("skipping query {} of the workload: {error}", index + 1))
                .hint("Each element must be valid SQL for this database. Parameters such as $1 are allowed.")
                .warn(),
        }
    }
    if request.use_pg_stat_statements {
        let mut errors = Vec::new();
        for sql in recorded_statements() {
            analyze(&sql).map_or_else(|error| errors.push(error), |found| usages.extend(found));
        }
        // One warning, since thousands of old statements may name tables that are gone.
        if let Some(first) = errors.first() {
            Report::warning(format!("skipping {} of the statements in pg_stat_statements", errors.len()))
                .detail(format!("They could not be analyzed. The first error was: {first}."))
                .hint("Pass any that matter as the workload, with casts on their parameters.")
                .warn();
        }
    }
    usages
}

/// This database's statements whose text the caller may see.
fn recorded_statements() -> Vec<String> {
    let home = store::tables::query(
        "SELECT n.nspname FROM pg_extension e JOIN pg_namespace n ON n.oid = e.extnamespace
         WHERE e.extname = 'pg_stat_statements'",
        &[],
    );
    let Some(home) = home.first().and_then(|row| row[0].text()) else {
        Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, "extension \"pg_stat_statements\" is not installed in this database")
            .detail("There are no recorded statements to read joins from.")
            .hint("Add it to shared_preload_libraries and run CREATE EXTENSION pg_stat_statements, or pass the queries as the workload.")
            .raise()
    };
    let sql = format!(
        "SELECT DISTINCT query COLLATE \"C\" FROM {}.pg_stat_statements
         WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND queryid IS NOT NULL
         ORDER BY 1",
        text::quote(home)
    );
    let rows = role::run_as(role::current(), || spi::query(&sql, &[]));
    rows.iter().filter_map(|row| row[0].text().map(str::to_owned)).collect()
}
