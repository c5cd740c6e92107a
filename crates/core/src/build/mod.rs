//! From rows to synopses.
//!
//! 1. Count every key of every table ([`KeyCounts`]).
//! 2. Give the keys of each domain their slots ([`Layout`]), or look them up in the layout that stands.
//! 3. Scan each table again: count its rows by slot, draw its sample, and make its dictionaries.
//!    If only a sample of its blocks is read, look the dominant keys up in its indexes (`lookups`).
//! 4. Under the paper's method, scan it once more for the 2D histograms.
//! 5. If only some of its partitions were scanned, add what is known of the others (`splice`).

mod blocks;
mod categories;
mod containers;
mod counts;
mod dictionary;
mod extrapolation;
pub(crate) mod groups;
mod histograms;
mod importance;
mod input;
mod key_tally;
mod layout;
mod lookups;
mod need;
mod pair_sketch;
mod rarity;
mod sampler;
pub(crate) mod shares;
mod splice;
mod standing;
mod table;
pub(crate) mod weights;

pub use blocks::Visits;
pub use counts::KeyCounts;
pub use dictionary::DICTIONARY_BYTES;
pub use input::{
    ColumnSpec, Detail, Draw, Earlier, Extent, Field, KeySpec, Options, Part, Pass, Row, SampleSize, Schema, Source,
    TableSpec, Wanted,
};
pub use layout::Layout;
pub use need::has_grown;

use crate::format;
use crate::synopsis::{Method, Table};
use layout::Member;

/// Beside a sampled column, a unique one with more rows than this brings no keys into the layout.
/// What the sample did not show of them, only their bins can tell.
const MOST_LISTED_ROWS: f64 = 200_000.0;

/// The keys of a table with more rows than this may fill the usual `maintenance_work_mem`.
const LARGE_ROWS: f64 = 1_000_000.0;
/// Beside such a table, a row of a small one counts at most this many times.
const MOST_WEIGHT: u64 = 64;

/// What the user should know about a finished build.
#[derive(Debug, Default)]
pub struct Outcome {
    /// Table and column of those whose values were mostly too wide to keep.
    pub too_wide: Vec<(usize, usize)>,
    /// The largest k that a domain was given.
    pub top_k: usize,
    /// Whether some domain had more keys than fit in memory, so that its rare keys were sampled.
    pub keys_sampled: bool,
}

pub fn build(schema: &Schema, options: &Options, source: &dyn Source) -> Outcome {
    let mut members: Vec<Vec<Member>> = vec![Vec::new(); schema.labelled.len()];
    // For each key of each table, its position among the members of its domain.
    let mut positions = Vec::new();
    for (table, spec) in schema.tables.iter().enumerate() {
        let mut enrol = |key: &KeySpec| {
            members[key.domain].push(Member::new(key.is_unique, source.extent(table)));
            members[key.domain].len() - 1
        };
        positions.push(spec.keys.iter().map(&mut enrol).collect::<Vec<_>>());
    }

    if options.method == Method::Default {
        members.iter_mut().for_each(|members| spare_unique_columns(members));
    }
    let counts = count_keys(schema, options, source, &positions, &mut members);
    let mut outcome =
        Outcome { keys_sampled: counts.iter().any(|counts| counts.sampling_step() > 1), ..Outcome::default() };
    let mut layouts = Vec::new();
    for (domain, (counts, members)) in counts.into_iter().zip(members).enumerate() {
        let position_in_domain = |&(table, key): &(usize, usize)| {
            (schema.tables[table].keys[key].domain == domain).then(|| positions[table][key])
        };
        let templates: Vec<Vec<usize>> =
            schema.templates.iter().map(|keys| keys.iter().filter_map(position_in_domain).collect()).collect();
        let layout = match source.standing(domain) {
            Some((standing, map)) => Layout::standing(counts, members, options, standing, map),
            None => {
                Layout::new(counts, members, options, &templates, schema.labelled[domain], &|| source.check_cancel())
            }
        };
        outcome.top_k = outcome.top_k.max(layout.top_k);
        layouts.push(layout);
    }

    for table in reading_order(schema, source) {
        let spec = &schema.tables[table];
        let job = table::Job { table, spec, positions: &positions[table], options };
        let (mut blob, too_wide) = job.run(source, &mut layouts);
        if let Some(earlier) = source.earlier(table) {
            let fresh = format::describe(&blob).expect("the blob was just sealed");
            blob = splice::Splice::new(earlier, Table::new(&fresh, &blob)).seal(table, spec, &mut layouts, source);
        }
        outcome.too_wide.extend(too_wide.into_iter().map(|column| (table, column)));
        source.finished(Part::Table(table), blob);
    }
    for (domain, layout) in layouts.iter_mut().enumerate() {
        layout.add_unseen_keys();
        match source.standing(domain) {
            Some((standing, _)) => {
                layout.grow(standing).into_iter().for_each(|blob| source.finished(Part::Domain(domain), blob))
            }
            None => {
                source.finished(Part::Domain(domain), layout.seal());
                layout.key_map().into_iter().for_each(|map| source.finished(Part::KeyMap(domain), map.seal()));
            }
        }
    }
    outcome
}

/// Marks the unique columns of a domain that the first pass need not count.
fn spare_unique_columns(members: &mut [Member]) {
    let repeating = || members.iter().filter(|member| !member.is_unique);
    let (is_referenced, is_sampled) = (repeating().count() > 0, repeating().any(|member| member.extent.is_sampled()));
    for member in members.iter_mut().filter(|member| member.is_unique && is_referenced) {
        if member.extent.is_sampled() || is_sampled && member.extent.rows > MOST_LISTED_ROWS {
            (member.is_counted, member.rows, member.table_rows) = (false, member.extent.rows, member.extent.rows);
        }
    }
}

/// A table whose rows are fetched by their labels comes after those that refer to it and so show them.
fn reading_order(schema: &Schema, source: &dyn Source) -> Vec<usize> {
    let keys = |table: usize, is_unique: bool| {
        let keys = schema.tables[table].keys.iter().filter(move |key| key.is_unique == is_unique);
        keys.map(|key| key.domain).filter(|&domain| schema.labelled[domain])
    };
    let (mut waiting, mut order): (Vec<usize>, Vec<usize>) = (0..schema.tables.len())
        .partition(|&table| source.extent(table).is_sampled() && keys(table, true).next().is_some());
    while !waiting.is_empty() {
        let refers =
            |from: usize, to: usize| from != to && keys(from, false).any(|domain| keys(to, true).any(|d| d == domain));
        let next = waiting.iter().position(|&table| !waiting.iter().any(|&other| refers(other, table)));
        order.push(waiting.remove(next.unwrap_or(0)));
    }
    order
}

/// When memory runs out beside a large table, the keys of the small ones are the last to go: each of
/// their rows is a larger share of its table's joins.
fn column_weights(members: &[Member]) -> Vec<u64> {
    let large = members.iter().filter(|member| member.extent.rows > LARGE_ROWS);
    let largest = large.map(|member| member.extent.rows * member.extent.counted_share).fold(0.0, f64::max);
    let weight = |member: &Member| {
        let times = if member.is_unique { 1 } else { (largest / member.extent.rows.max(1.0)) as u64 };
        1 << times.clamp(1, MOST_WEIGHT).ilog2()
    };
    members.iter().map(weight).collect()
}

fn count_keys(
    schema: &Schema,
    options: &Options,
    source: &dyn Source,
    positions: &[Vec<usize>],
    members: &mut [Vec<Member>],
) -> Vec<KeyCounts> {
    let mut counts: Vec<_> = members.iter().map(|members| KeyCounts::weighted(column_weights(members))).collect();
    let mut tables: Vec<_> = schema.tables.iter().enumerate().collect();
    // The last quarter is for the sampled values.
    let budget = options.memory_bytes / 4 * 3;
    // Once memory has run out, a key that is taken in late lacks its rows in the tables before.
    if tables.iter().any(|&(table, _)| source.extent(table).rows > LARGE_ROWS) {
        tables.sort_by_key(|&(table, _)| source.extent(table).rows as u64);
    }
    let mut used = 0;
    let make_room = |counts: &mut [KeyCounts], used: &mut usize| {
        if *used > budget {
            counts.iter_mut().max_by_key(|counts| counts.bytes()).expect("the table has a key").shrink();
            *used = counts.iter().map(KeyCounts::bytes).sum();
        }
    };
    for (table, spec) in tables {
        let keys = spec.keys.iter().zip(&positions[table]).enumerate();
        let keys: Vec<_> = keys.filter(|&(_, (key, &position))| members[key.domain][position].is_counted).collect();
        if keys.is_empty() {
            continue;
        }
        let mut rows = 0.0;
        source.scan(table, Pass::Count, &mut |row| {
            rows += 1.0;
            for &(i, (spec, &position)) in &keys {
                let Some(key) = row.keys()[i] else { continue };
                let age = if spec.is_unique { row.age(i) } else { None };
                members[spec.domain][position].rows += 1.0;
                used += counts[spec.domain].add(key, position, age);
            }
            make_room(&mut counts, &mut used);
        });
        let extent = source.extent(table);
        for &(i, (spec, &position)) in &keys {
            let member = &mut members[spec.domain][position];
            member.table_rows = rows;
            // A sample sees little of a key that is mostly NULL, and its index is short.
            let is_wanted = extent.is_sampled() && !spec.is_unique && options.method == Method::Default;
            let listed = is_wanted.then(|| source.list(table, i, member.rows / extent.counted_share)).flatten();
            let Some(listed) = listed else { continue };
            (member.is_listed, member.rows, member.table_rows) = (true, 0.0, rows / extent.counted_share);
            counts[spec.domain].clear(position);
            for (key, rows) in listed {
                member.rows += f64::from(rows);
                used += (0..rows).map(|_| counts[spec.domain].add(key, position, None)).sum::<usize>();
                make_room(&mut counts, &mut used);
            }
        }
    }
    counts
}
