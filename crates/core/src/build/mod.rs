//! From rows to synopses.
//!
//! 1. Count every key of every table ([`KeyCounts`]).
//! 2. Give the keys of each domain their slots ([`Layout`]), or look them up in the layout that stands.
//! 3. Scan each table again: count its rows by slot, draw its sample, and make its dictionaries.
//! 4. Under the paper's method, scan it once more for the 2D histograms.
//! 5. If only some of its partitions were scanned, add what is known of the others (`splice`).

mod categories;
mod containers;
mod counts;
mod dictionary;
pub(crate) mod groups;
mod histograms;
mod importance;
mod input;
mod key_tally;
mod layout;
mod pair_sketch;
mod rarity;
mod sampler;
pub(crate) mod shares;
mod splice;
mod standing;
mod table;
pub(crate) mod weights;

pub use counts::KeyCounts;
pub use dictionary::DICTIONARY_BYTES;
pub use input::{ColumnSpec, Detail, Earlier, Field, KeySpec, Options, Part, Pass, Row, Schema, Source, TableSpec};
pub use layout::Layout;

use crate::format;
use crate::synopsis::Table;
use layout::Member;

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
    for spec in &schema.tables {
        let mut enrol = |key: &KeySpec| {
            members[key.domain].push(Member {
                is_unique: key.is_unique,
                rows: 0.0,
                table_rows: 0.0,
                scanned_share: 1.0,
            });
            members[key.domain].len() - 1
        };
        positions.push(spec.keys.iter().map(&mut enrol).collect::<Vec<_>>());
    }

    let counts = count_keys(schema, options, source, &positions, &mut members);
    let mut outcome =
        Outcome { keys_sampled: counts.iter().any(|counts| counts.sampling_step() > 1), ..Outcome::default() };
    let mut layouts = Vec::new();
    for (domain, (counts, members)) in counts.into_iter().zip(members).enumerate() {
        let own = |&(table, key): &(usize, usize)| {
            (schema.tables[table].keys[key].domain == domain).then(|| positions[table][key])
        };
        let templates: Vec<Vec<usize>> =
            schema.templates.iter().map(|keys| keys.iter().filter_map(own).collect()).collect();
        let layout = match source.standing(domain) {
            Some((standing, map)) => Layout::standing(counts, members, options, standing, map),
            None => {
                Layout::new(counts, members, options, &templates, schema.labelled[domain], &|| source.check_cancel())
            }
        };
        outcome.top_k = outcome.top_k.max(layout.top_k);
        layouts.push(layout);
    }

    for (table, spec) in schema.tables.iter().enumerate() {
        let job = table::Job { table, spec, positions: &positions[table], options };
        let (mut blob, too_wide) = job.run(source, &mut layouts);
        if let Some(earlier) = source.earlier(table) {
            let fresh = format::describe(&blob).expect("the blob was just sealed");
            blob = splice::Splice::new(earlier, Table::new(&fresh, &blob)).seal(table, spec, &mut layouts, source);
        }
        outcome.too_wide.extend(too_wide.into_iter().map(|column| (table, column)));
        source.finished(Part::Table(table), blob);
    }
    for (domain, layout) in layouts.iter().enumerate() {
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

fn count_keys(
    schema: &Schema,
    options: &Options,
    source: &dyn Source,
    positions: &[Vec<usize>],
    members: &mut [Vec<Member>],
) -> Vec<KeyCounts> {
    let mut counts: Vec<_> = members.iter().map(|members| KeyCounts::new(members.len())).collect();
    // The last quarter is for the sampled values.
    let budget = options.memory_bytes / 4 * 3;
    let mut used = 0;
    for (table, spec) in schema.tables.iter().enumerate().filter(|(_, spec)| !spec.keys.is_empty()) {
        let mut rows = 0.0;
        let share = source.scan(table, Pass::Count, &mut |row| {
            rows += 1.0;
            for (i, (spec, &position)) in spec.keys.iter().zip(&positions[table]).enumerate() {
                let Some(key) = row.keys()[i] else { continue };
                let age = if spec.is_unique { row.age(i) } else { None };
                members[spec.domain][position].rows += 1.0;
                used += counts[spec.domain].add(key, position, age);
            }
            if used > budget {
                counts.iter_mut().max_by_key(|counts| counts.bytes()).expect("the table has a key").shrink();
                used = counts.iter().map(KeyCounts::bytes).sum();
            }
        });
        for (spec, &position) in spec.keys.iter().zip(&positions[table]) {
            let member = &mut members[spec.domain][position];
            (member.table_rows, member.scanned_share) = (rows, share);
        }
    }
    counts
}
