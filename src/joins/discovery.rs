//! Combines foreign keys, choices, the workload and inference into the joins of one build.

use super::choices::{self, Choice, Kind, Meaning, Stored};
use super::tables::{self, Roots};
use super::{Discovery, Join, Key, MAX_KEY_COLUMNS, Origin, Request, arguments, exclusions, inference, workload};
use crate::pg::entry::error::Report;
use crate::pg::schema::catalog::{self, Schema};
use crate::pg::schema::inheritance;
use crate::pg::schema::types;
use crate::terms::computation::Computation;
use crate::terms::term::Term;
use hashbrown::{HashMap, HashSet};
use pgrx::pg_sys::Oid;

/// Finds the joins of `tables`, the roots in `schema` that the build covers, and remembers the
/// request for later builds. A join may lead to a table of another schema.
pub fn discover(schema: &Schema, tables: &[Oid], request: &Request) -> Discovery {
    let covered: HashSet<_> = tables.iter().copied().collect();
    let is_covered = |choice: &Choice| covered.contains(&choice.keys[0].table);
    let columns =
        |written: &[String]| written.iter().map(|name| arguments::qualified_column(schema, name)).collect::<Vec<_>>();
    choices::reconcile_where(|table| covered.contains(&table));
    exclusions::reconcile(|table| covered.contains(&table));
    if let Some(written) = &request.exclude {
        exclusions::add(&columns(written));
    }
    if let Some(written) = &request.categorical {
        let wanted = columns(written)
            .into_iter()
            .filter_map(|key| Choice { kind: Kind::Categorical, keys: vec![key] }.at_root());
        let wanted: Vec<_> = wanted.collect();
        choices::replace(
            |choice| choice.kind == Kind::Categorical && (is_covered(choice) || wanted.contains(choice)),
            &wanted,
        );
    }
    let (discovery, derived) = find(schema, tables, request);
    if let Some(derived) = derived {
        choices::replace(|choice| choice.kind.is_from_workload() && is_covered(choice), &derived);
    }
    discovery
}

/// What [`discover`] would find, writing nothing.
pub fn preview(schema: &Schema, tables: &[Oid], request: &Request) -> Discovery {
    find(schema, tables, request).0
}

/// The same for every way to write one join.
pub fn identity(left: &Key, right: &Key) -> Vec<[(u32, Term); 2]> {
    let pairs = |a: &Key, b: &Key| {
        let pair = |(x, y): (&Term, &Term)| [(a.table.to_u32(), x.clone()), (b.table.to_u32(), y.clone())];
        let mut pairs: Vec<_> = a.terms.iter().zip(&b.terms).map(pair).collect();
        pairs.sort();
        pairs
    };
    pairs(left, right).min(pairs(right, left))
}

/// Also returns what was derived from the request's workload, if it has one.
fn find(schema: &Schema, tables: &[Oid], request: &Request) -> (Discovery, Option<Vec<Choice>>) {
    let (roots, stored) = (Roots::default(), choices::load());
    let covered: HashSet<_> = tables.iter().copied().collect();
    let (remembered, chosen): (Vec<_>, Vec<_>) =
        stored.iter().filter_map(Stored::at_root).partition(|choice| choice.kind.is_from_workload());

    let mut excluded = columns_of(&chosen, Kind::Excluded, &roots);
    excluded
        .extend(exclusions::by_name(&stored).iter().filter_map(tables::at_root).filter_map(|key| key.columns().next()));
    excluded.extend(lost_exclusions(&stored, &covered));

    let is_near =
        |choice: &&Choice| choice.keys.len() > 1 && choice.keys.iter().any(|key| covered.contains(&key.table));
    let partners =
        chosen.iter().chain(&remembered).filter(is_near).flat_map(|choice| &choice.keys).map(|key| key.table);
    let mut joins = roots.foreign_keys(tables.iter().copied().chain(partners));
    joins.extend(joins_of(&chosen, Kind::Declared, Origin::Declared, &roots));
    let derived = (request.workload.is_some() || request.use_pg_stat_statements)
        .then(|| workload::derive(schema, &covered, &excluded, &roots, &joins, request));
    let mut filtered = columns_of(&remembered, Kind::Filtered, &roots);
    let mut observed = derived.clone().unwrap_or(remembered);
    observed.retain(|choice| covered.contains(&choice.keys[0].table));
    joins.extend(joins_of(&observed, Kind::Workload, Origin::Workload, &roots));
    if derived.is_some() {
        // The names of a new workload may lead into other schemas.
        joins.extend(roots.foreign_keys(observed.iter().flat_map(|choice| &choice.keys).map(|key| key.table)));
    }
    let is_open = |table: Oid| request.infer_only.as_ref().is_none_or(|only| only.contains(&table));
    joins.extend(inference::infer(tables, is_open, &roots, &excluded, &joins));

    let removed = chosen.iter().filter(|choice| choice.kind == Kind::Removed && choice.keys.len() == 2);
    let removed: HashSet<_> = removed.map(|choice| identity(&choice.keys[0], &choice.keys[1])).collect();
    let is_excluded = |key: &Key| key.columns().any(|column| excluded.contains(&column));
    joins.retain(|join| {
        !is_excluded(&join.from) && !is_excluded(&join.to) && !removed.contains(&identity(&join.from, &join.to))
    });
    joins.sort_by_cached_key(|join| (join.origin as u8, roots.order(&join.from), roots.order(&join.to)));
    let mut joins = reachable(joins, &covered);
    let mut seen = HashSet::new();
    joins.retain(|join| seen.insert(identity(&join.from, &join.to)));

    let mut notes = broken_expressions(&chosen, &covered);
    for join in joins.extract_if(.., |join| join.from.terms.len() > MAX_KEY_COLUMNS) {
        notes.push(format!("left out {} = {}: a key has at most {MAX_KEY_COLUMNS} columns", join.from, join.to));
    }
    let spellings = align_columns(&mut joins);
    let inferred = joins.iter().filter(|join| join.origin == Origin::Inferred);
    notes.extend(inferred.map(|join| format!("inferred {} = {}", join.from, join.to)));

    let mut categorical = columns_of(&chosen, Kind::Categorical, &roots);
    filtered.retain(|column| !covered.contains(&column.0));
    filtered.extend(columns_of(&observed, Kind::Filtered, &roots));
    for columns in [&mut categorical, &mut filtered] {
        columns.retain(|column| !excluded.contains(column));
    }
    let templates = templates(&observed, &spellings, &roots);
    (Discovery { joins, templates, filtered, excluded, categorical, notes }, derived)
}

fn joins_of(choices: &[Choice], kind: Kind, origin: Origin, roots: &Roots) -> Vec<Join> {
    let join = |choice: &Choice| {
        let [from, to] = &choice.keys[..] else { return None };
        let (from, to) = if roots.is_unique(from) && !roots.is_unique(to) { (to, from) } else { (from, to) };
        // A column's type may have changed since.
        roots.can_join(from, to).then(|| Join { from: from.clone(), to: to.clone(), origin })
    };
    choices.iter().filter(|choice| choice.kind == kind).filter_map(join).collect()
}

/// A note on each declared expression that cannot be computed now. Its choice stays, since the
/// function may come back.
fn broken_expressions(choices: &[Choice], covered: &HashSet<Oid>) -> Vec<String> {
    let keys = choices.iter().filter(|choice| choice.kind == Kind::Declared).flat_map(|choice| &choice.keys);
    let note = |key: &Key| {
        let failed = key.terms.iter().find_map(|term| Computation::new(key.table, term.formula()?).err())?;
        Some(format!("left out {key}: {}", failed.message))
    };
    let mut notes: Vec<String> = keys.filter(|key| covered.contains(&key.table)).filter_map(note).collect();
    notes.sort();
    notes.dedup();
    notes
}

fn columns_of(choices: &[Choice], kind: Kind, roots: &Roots) -> Vec<(Oid, i16)> {
    let mut keys: Vec<_> = choices.iter().filter(|choice| choice.kind == kind).map(|choice| &choice.keys[0]).collect();
    keys.sort_by_cached_key(|key| roots.order(key));
    keys.dedup();
    keys.iter().flat_map(|key| key.columns()).collect()
}

/// Every column of each table whose excluded column cannot be found.
fn lost_exclusions(stored: &[Stored], covered: &HashSet<Oid>) -> Vec<(Oid, i16)> {
    let mut columns = Vec::new();
    for stored in stored {
        let Meaning::LostExclusion { table, name } = &stored.meaning else { continue };
        let table = inheritance::root(*table);
        let count = catalog::class(table).map_or(0, |class| class.relnatts);
        columns.extend(
            (1..=count).filter(|&column| types::of_column(table, column).is_some()).map(|column| (table, column)),
        );
        if covered.contains(&table) {
            Report::warning(format!(
                "excluded column \"{name}\" of table {} no longer exists",
                catalog::table_name(table)
            ))
            .detail("It may have been renamed before a dump, so all columns of the table are excluded.")
            .hint("Call tkhist_exclude_column() with its new name, then tkhist_include_column() with the old one.")
            .warn();
        }
    }
    columns
}

/// A foreign key belongs to the table that declares it, and any other join to both of its tables.
fn starts_in(join: &Join, tables: &HashSet<Oid>) -> bool {
    tables.contains(&join.from.table) || (join.origin != Origin::ForeignKey && tables.contains(&join.to.table))
}

/// The joins of the `covered` tables and the foreign keys that lead on from them. A table of another
/// schema brings those of its own schema that refer to it, which queries are likely to join too.
fn reachable(mut joins: Vec<Join>, covered: &HashSet<Oid>) -> Vec<Join> {
    let mut reached = covered.clone();
    let schema = |table: Oid| catalog::class(table).map(|class| class.relnamespace);
    let home = covered.iter().next().and_then(|&table| schema(table));
    let is_used = |join: &Join, reached: &HashSet<Oid>| {
        let (from, to) = (join.from.table, join.to.table);
        let is_beside_guest =
            || reached.contains(&to) && !covered.contains(&to) && schema(to) != home && schema(from) == schema(to);
        if join.origin == Origin::ForeignKey {
            reached.contains(&from) || is_beside_guest()
        } else {
            starts_in(join, covered)
        }
    };
    loop {
        let before = reached.len();
        for join in &joins {
            if is_used(join, &reached) {
                reached.extend([join.from.table, join.to.table]);
            }
        }
        if reached.len() == before {
            joins.retain(|join| is_used(join, &reached));
            return joins;
        }
    }
}

/// Orders the columns of composite joins so that one set of columns is one key wherever it appears.
/// Returns each key by its sorted form.
fn align_columns(joins: &mut [Join]) -> HashMap<Key, Key> {
    let mut spellings: HashMap<Key, Key> = HashMap::new();
    let (mut pending, single): (Vec<_>, Vec<_>) = joins.iter_mut().rev().partition(|join| join.from.terms.len() > 1);
    while !pending.is_empty() {
        let is_known = |key: &Key| spellings.contains_key(&key.sorted());
        let next = pending.iter().rposition(|join| is_known(&join.to) || is_known(&join.from));
        let join = pending.remove(next.unwrap_or(pending.len() - 1));
        let side = if is_known(&join.from) && !is_known(&join.to) { &join.from } else { &join.to };
        let wanted = spellings.get(&side.sorted()).cloned().unwrap_or_else(|| side.sorted());
        let order: Vec<_> =
            wanted.terms.iter().filter_map(|term| side.terms.iter().position(|other| other == term)).collect();
        for key in [&mut join.from, &mut join.to] {
            key.terms = order.iter().map(|&i| key.terms[i].clone()).collect();
            spellings.entry(key.sorted()).or_insert_with(|| key.clone());
        }
    }
    spellings.extend(single.iter().flat_map(|join| [&join.from, &join.to]).map(|key| (key.clone(), key.clone())));
    spellings
}

/// The workload's templates, cut down to the keys that are in use.
fn templates(observed: &[Choice], spellings: &HashMap<Key, Key>, roots: &Roots) -> Vec<Vec<Key>> {
    let mut templates: Vec<Vec<Key>> = observed
        .iter()
        .filter(|choice| choice.kind == Kind::Template)
        .map(|choice| choice.keys.iter().filter_map(|key| spellings.get(&key.sorted()).cloned()).collect())
        .collect();
    templates.retain(|keys| keys.len() > 1);
    templates.sort_by_cached_key(|keys| keys.iter().map(|key| roots.order(key)).collect::<Vec<_>>());
    templates.dedup();
    templates
}
