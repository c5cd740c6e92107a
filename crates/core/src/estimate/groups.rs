//! How many distinct values, or combinations of values, a result has.

use super::position::Contributions;
use super::{Range, kernels};
use crate::key;
use crate::synopsis::{NULL_SLOT, Table};
use hashbrown::HashMap;

/// More sampled rows than this add time, and little else.
const MOST_ROWS: usize = 4096;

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

    /// Labels that together tell most values of a column apart.
    pub fn coarse(column: Option<usize>, key: Option<usize>) -> impl Iterator<Item = Self> {
        key.map(Self::Key).into_iter().chain(column.map(Self::Column))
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

fn combined(table: Table<'_>, labels: &[Label], row: usize) -> u64 {
    labels.iter().fold(0, |leading, label| key::combine(leading, label.of_row(table, row)))
}

/// The groups among a result's `rows`, to which a table's sampled rows contribute.
pub fn of_sample(table: Table<'_>, labels: &[Label], contributions: &Contributions, rows: f64) -> Option<Range> {
    let sample = table.sample()?;
    let (stride, drawn) = (stride(contributions), drawn(contributions).copied().collect::<Vec<_>>());
    let unit = rows / drawn.iter().map(|&(_, rows)| f64::from(rows)).sum::<f64>();
    unit.is_finite().then_some(())?;
    let mut groups: HashMap<u64, (f32, u32)> = HashMap::with_capacity(drawn.len());
    for (row, amount) in drawn {
        let group = groups.entry(combined(table, labels, row as usize)).or_default();
        *group = (group.0 + amount, group.1 + 1);
    }
    let counts = [1, 2].map(|times| groups.values().filter(|group| group.1 == times).count() as f64);
    let seen = |times: usize| counts[times - 1];
    let present: f64 = groups.values().map(|&(amount, _)| (f64::from(amount) * unit).min(1.0)).sum();
    let weight = stride as f64 * table.rows / sample.rows() as f64;
    let most_unseen = (seen(1) * (weight - 1.0)).min(rows - present).max(0.0);
    // Chao's estimate of the groups that a sample missed, for a sample drawn without replacement.
    let unseen = seen(1) * seen(1) / (2.0 * seen(2) + seen(1) / (weight - 1.0)).max(f64::MIN_POSITIVE);
    let best = present + unseen.min(most_unseen);
    Some(Range { low: (present + best) / 2.0, best, high: present + most_unseen })
}

/// One of two tables that are joined on a key.
pub struct Side<'s> {
    pub table: Table<'s>,
    pub key: usize,
    pub labels: Vec<Label>,
    pub contributions: std::rc::Rc<Contributions>,
}

/// The groups that the labels of a table and of the one it refers to form together, for each group
/// of the latter. It follows the keys that have a slot of their own, and is `None` unless their
/// sampled rows meet nearly every group twice.
pub fn per_referenced_group(referring: Side<'_>, referenced: &Side<'_>, keys: &[f32]) -> Option<f64> {
    const LEAST_ROWS: usize = 200;
    const MOST_SEEN_ONCE: f64 = 0.05;
    let slot = |side: &Side<'_>, row: u32| Label::Key(side.key).of_row(side.table, row as usize) as usize;
    let mut by_slot = vec![None; keys.len()];
    for &(row, _) in referenced.contributions.iter() {
        let slot = slot(referenced, row);
        let is_own = slot != NULL_SLOT && keys[slot] == 1.0;
        by_slot[slot] = is_own.then(|| combined(referenced.table, &referenced.labels, row as usize));
    }
    let known = referring.contributions.iter().filter_map(|&(row, _)| Some((row, by_slot[slot(&referring, row)]?)));
    let known: Vec<(u32, u64)> = known.collect();
    let (mut groups, mut referenced_groups, mut rows) = (HashMap::<_, u32>::new(), hashbrown::HashSet::new(), 0);
    for &(row, label) in drawn(&known) {
        *groups.entry((label, combined(referring.table, &referring.labels, row as usize))).or_default() += 1;
        referenced_groups.insert(label);
        rows += 1;
    }
    let seen_once = groups.values().filter(|&&times| times == 1).count();
    (rows >= LEAST_ROWS && seen_once as f64 <= MOST_SEEN_ONCE * rows as f64)
        .then(|| (groups.len() + seen_once) as f64 / referenced_groups.len() as f64)
}

/// Up to [`MOST_ROWS`], one from each stretch. A fixed stride would fall in step with any period in the data.
fn drawn<T>(rows: &[T]) -> impl Iterator<Item = &T> {
    rows.chunks(stride(rows)).zip(0..).map(|(stretch, number)| &stretch[key::mix(number) as usize % stretch.len()])
}

fn stride<T>(rows: &[T]) -> usize {
    rows.len().div_ceil(MOST_ROWS).max(1)
}

/// How many of some equally likely groups get at least one of `rows`.
pub fn occupied(groups: f64, rows: f64) -> f64 {
    groups * -(-rows / groups).exp_m1()
}

/// How many of a table's equally large groups have a row among `some` of its rows.
pub fn among_some(groups: f64, rows: f64, some: f64) -> f64 {
    groups * (1.0 - (1.0 - (some / rows).min(1.0)).powf(rows / groups))
}
