//! Makes up for a block sample by looking dominant keys up in the table's indexes.

use super::{Layout, Source, Wanted};

/// A key with more sampled rows than this is known well enough, and would be costly to count.
const CONVINCING_ROWS: f32 = 20_000.0;

/// The slots of those dominant keys of a column that the host could count, with their rows. At most
/// `most` are asked for. A column whose index was read whole has all its slots counted.
pub fn count(
    source: &dyn Source,
    [table, key]: [usize; 2],
    layout: &Layout,
    member: usize,
    most: usize,
) -> Vec<(usize, f64)> {
    if layout.members[member].is_listed {
        return layout.approximate_rows(member).into_iter().map(f64::from).enumerate().skip(1).collect();
    }
    let mut slots: Vec<usize> = layout.dominant_slots().collect();
    // The host stops when its budget is spent, so those that gain most for their cost go first.
    if layout.members[member].is_unique {
        let referring = |slot: usize| layout.partners.iter().map(|rows| rows[slot]).sum::<f32>();
        slots.sort_by(|&a, &b| referring(b).total_cmp(&referring(a)));
    } else {
        let rows = layout.approximate_rows(member);
        slots.retain(|&slot| rows[slot] < CONVINCING_ROWS);
        slots.sort_by(|&a, &b| rows[a].total_cmp(&rows[b]));
    }
    slots.truncate(most);
    let wanted = |&slot: &usize| Wanted {
        key: layout.dominant[slot - 1],
        label: layout.labels.get(slot - 1).and_then(Option::as_deref).unwrap_or_default(),
    };
    let rows = source.look_up(table, key, &slots.iter().map(wanted).collect::<Vec<_>>());
    slots.into_iter().zip(rows).filter_map(|(slot, rows)| Some((slot, rows?))).collect()
}
