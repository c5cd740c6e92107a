//! How many distinct values, or combinations of values, a result has.

use super::position::Contributions;
use super::{Range, kernels};
use crate::key;
use crate::synopsis::{NULL_SLOT, Table};
use hashbrown::HashMap;

/// More sampled rows than this add time, and little else.
const MOST_ROWS: usize = 8192;

/// What tells the groups of one table's rows apart.
pub enum Label {
    /// A column's code.
    Column(usize),
    /// What an expression makes of each code of a column.
    Computed(usize, Vec<u64>),
    /// A key's slot.
    Key(usize),
}

impl Label {
    /// The label that tells the values of a column apart, if there is one.
    pub fn exact(table: Table<'_>, column: Option<usize>, key: Option<usize>) -> Option<Self> {
        const TOLERATED: f64 = 0.05;
        let is_exact = |&column: &usize| {
            table.columns[column].share(table.arrays, &table.columns[column].runs(table.arrays)) < TOLERATED
        };
        let has_own_slots = |&key: &usize| {
            let used = table.distinct(key).iter().filter(|&&keys| keys > 0.0).count();
            kernels::sum(table.distinct(key)) < used as f64 * (1.0 + TOLERATED)
        };
        column.filter(is_exact).map(Self::Column).or(key.filter(has_own_slots).map(Self::Key))
    }

    /// Whether an expression's values on a dictionary are all that it has: the dictionary holds
    /// every value, or so many entries agree that the values between them would too.
    pub fn is_telling(&self, table: Table<'_>) -> bool {
        let Self::Computed(column, labels) = self else { return true };
        let distinct = labels.iter().collect::<hashbrown::HashSet<_>>().len();
        2 * distinct <= labels.len() || Self::exact(table, Some(*column), None).is_some()
    }

    fn of_row(&self, table: Table<'_>, row: usize) -> u64 {
        let Some(sample) = table.sample() else { return 0 };
        match self {
            Self::Column(column) => sample.codes[*column].of_row(table.arrays, row) as u64,
            Self::Computed(column, labels) => labels[sample.codes[*column].of_row(table.arrays, row)],
            Self::Key(key) => table.arrays.get(sample.keys[*key].slots)[row].into(),
        }
    }
}

/// The groups among a result's `rows`, to which a table's sampled rows contribute.
pub fn of_sample(table: Table<'_>, labels: &[Label], contributions: &Contributions, rows: f64) -> Option<Range> {
    let sample = table.sample()?;
    let stride = contributions.len().div_ceil(MOST_ROWS).max(1);
    // A fixed stride would fall in step with any period in the data.
    let drawn = || {
        let blocks = contributions.chunks(stride).zip(0..);
        blocks.map(|(block, number)| block[key::mix(number) as usize % block.len()])
    };
    let unit = rows / drawn().map(|(_, rows)| f64::from(rows)).sum::<f64>();
    unit.is_finite().then_some(())?;
    let mut groups: HashMap<u64, (f32, u32)> = HashMap::new();
    for (row, amount) in drawn() {
        let label = labels.iter().fold(0, |leading, label| key::combine(leading, label.of_row(table, row as usize)));
        let group = groups.entry(label).or_default();
        *group = (group.0 + amount, group.1 + 1);
    }
    let seen = |times: u32| groups.values().filter(|group| group.1 == times).count() as f64;
    let present: f64 = groups.values().map(|&(amount, _)| (f64::from(amount) * unit).min(1.0)).sum();
    let weight = stride as f64 * table.rows / sample.rows() as f64;
    let most_unseen = (seen(1) * (weight - 1.0)).min(rows - present).max(0.0);
    // Chao's estimate of the groups that a sample missed, for a sample drawn without replacement.
    let unseen = seen(1) * seen(1) / (2.0 * seen(2) + seen(1) / (weight - 1.0)).max(f64::MIN_POSITIVE);
    let best = present + unseen.min(most_unseen);
    Some(Range { low: (present + best) / 2.0, best, high: present + most_unseen })
}

/// The keys that are present, given a result's rows in each slot and the keys that a slot has.
pub fn of_slots(rows: &[f64], keys: &[f32]) -> f64 {
    let keys = |slot: usize| if slot == NULL_SLOT { 1.0 } else { f64::from(keys[slot]).max(1.0) };
    (0..rows.len())
        .map(|slot| if keys(slot) == 1.0 { rows[slot].min(1.0) } else { occupied(keys(slot), rows[slot]) })
        .sum()
}

/// How many of some equally likely groups get at least one of `rows`.
pub fn occupied(groups: f64, rows: f64) -> f64 {
    groups * -(-rows / groups).exp_m1()
}

/// How many of a table's equally large groups have a row among `some` of its rows.
pub fn among_some(groups: f64, rows: f64, some: f64) -> f64 {
    groups * (1.0 - (1.0 - (some / rows).min(1.0)).powf(rows / groups))
}
