//! How many distinct values, or combinations of values, a result has.

use super::position::Contributions;
use super::{Belief, draw, kernels};
use crate::key::Key;
use crate::synopsis::{Codes, NULL_SLOT, Table};
use hashbrown::HashMap;

/// More sampled rows than this add time, and little else.
pub const ENOUGH_ROWS: usize = 1024;

/// One in `stride` of the sampled rows that take part in a result.
pub struct Drawn {
    pub rows: Contributions,
    pub stride: f64,
}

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

    /// Whether an expression makes the same of so many of a dictionary's entries that it would of the
    /// values between them too.
    pub fn merges_entries(keys: &[Option<Key>]) -> bool {
        2 * keys.iter().collect::<hashbrown::HashSet<_>>().len() <= keys.len()
    }

    /// Stirs each row's label into its hash.
    fn stir(&self, table: Table<'_>, rows: &[u32], hashes: &mut [u64]) {
        fn by<T: Copy>(values: &[T], rows: &[u32], hashes: &mut [u64], label: impl Fn(T) -> u64) {
            const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
            for (hash, &row) in hashes.iter_mut().zip(rows) {
                *hash = (hash.rotate_left(29) ^ label(values[row as usize])).wrapping_mul(ODD);
            }
        }
        let Some(sample) = table.sample() else { return };
        let (column, computed) = match self {
            Self::Key(key) => return by(table.arrays.get(sample.keys[*key].slots), rows, hashes, u64::from),
            Self::Column(column) => (*column, None),
            Self::Computed(column, labels) => (*column, Some(labels)),
        };
        let label = |code: usize| computed.map_or(code as u64, |labels| labels[code]);
        match sample.codes[column] {
            Codes::Narrow(codes) => by(table.arrays.get(codes), rows, hashes, |code| label(code.into())),
            Codes::Wide(codes) => by(table.arrays.get(codes), rows, hashes, |code| label(code.into())),
        }
    }
}

/// A hash of all labels, for each row.
fn combined(table: Table<'_>, labels: &[Label], rows: &[u32]) -> Vec<u64> {
    let mut hashes = vec![0; rows.len()];
    labels.iter().for_each(|label| label.stir(table, rows, &mut hashes));
    hashes
}

/// The groups among a result's `rows`, to which a table's sampled rows contribute.
pub fn of_sample(table: Table<'_>, labels: &[Label], drawn: &Drawn, rows: f64) -> Option<Belief> {
    let sample = table.sample()?;
    let weight = drawn.stride * table.rows / sample.rows() as f64;
    let (drawn, amounts): (Vec<u32>, Vec<f32>) = drawn.rows.iter().copied().unzip();
    let unit = rows / amounts.iter().map(|&amount| f64::from(amount)).sum::<f64>();
    if !unit.is_finite() {
        return None;
    }
    let mut groups: HashMap<u64, (f32, u32)> = HashMap::with_capacity(drawn.len());
    for (hash, amount) in combined(table, labels, &drawn).into_iter().zip(amounts) {
        let group = groups.entry(hash).or_default();
        *group = (group.0 + amount, group.1 + 1);
    }
    let counts = [1, 2].map(|times| groups.values().filter(|group| group.1 == times).count() as f64);
    let seen = |times: usize| counts[times - 1];
    let present: f64 = groups.values().map(|&(amount, _)| (f64::from(amount) * unit).min(1.0)).sum();
    let most_unseen = (seen(1) * (weight - 1.0)).min(rows - present).max(0.0);
    // Chao's estimate of the groups that a sample missed, for a sample drawn without replacement. Its
    // correction for bias holds as far as most rows are in groups that were met again.
    let met_again = 1.0 - seen(1) / drawn.len() as f64;
    let divisor = 2.0 * (seen(2) + met_again) + seen(1) / (weight - 1.0);
    let unseen = seen(1) * (seen(1) - met_again) / divisor.max(f64::MIN_POSITIVE);
    let best = present + unseen.min(most_unseen);
    Some(Belief::between((present + best) / 2.0, best, present + most_unseen))
}

/// How many of a table's rows are among a result's `rows` at least once, of those that have a run
/// in one of some columns, or of all if there are none. `growth` is the table's since the build.
pub fn taking_part(table: Table<'_>, drawn: &Drawn, rows: f64, growth: f64, columns: &[usize]) -> Option<f64> {
    let sample = table.sample()?;
    let weights = table.arrays.get(sample.weights);
    let unit = rows / drawn.rows.iter().map(|&(_, amount)| f64::from(amount)).sum::<f64>();
    let per_tick = growth * drawn.stride * table.rows / f64::from(sample.total_ticks);
    let runs: Vec<_> =
        columns.iter().map(|&column| (sample.codes[column], table.columns[column].runs(table.arrays))).collect();
    let counts = |&&(row, _): &&(u32, f32)| {
        runs.is_empty() || runs.iter().any(|(codes, runs)| runs.contains(codes.of_row(table.arrays, row as usize)))
    };
    let present =
        |&(row, amount): &(u32, f32)| (f64::from(amount) * unit).min(f64::from(weights[row as usize]) * per_tick);
    // One more sampled row may have been missed.
    let missed = (per_tick * f64::from(sample.total_ticks) / sample.rows() as f64 - 1.0).max(0.0);
    unit.is_finite().then(|| drawn.rows.iter().filter(counts).map(present).sum::<f64>() + missed)
}

/// One of two tables that are joined on a key.
pub struct Labelled<'s> {
    pub table: Table<'s>,
    pub key: usize,
    pub labels: Vec<Label>,
    pub contributions: Contributions,
}

impl<'s> Labelled<'s> {
    fn slots(&self) -> Option<&'s [u16]> {
        Some(self.table.arrays.get(self.table.sample()?.keys[self.key].slots))
    }
}

/// The groups that the labels of a table and of the one it refers to form together, for each group
/// of the latter. It follows the keys that have a slot of their own, and is `None` unless their
/// sampled rows meet nearly every group twice.
pub fn per_referenced_group(referring: Labelled<'_>, referenced: &Labelled<'_>, keys: &[f32]) -> Option<f64> {
    const LEAST_ROWS: usize = 200;
    const MOST_ROWS: usize = 4 * ENOUGH_ROWS;
    const MOST_SEEN_ONCE: f64 = 0.05;
    let (own_slots, their_slots) = (referring.slots()?, referenced.slots()?);
    let is_dominant = |slot: usize| slot != NULL_SLOT && keys[slot] == 1.0;
    let rows = referenced.contributions.iter().map(|&(row, _)| row);
    let rows: Vec<u32> = rows.filter(|&row| is_dominant(their_slots[row as usize].into())).collect();
    let mut by_slot = vec![None; keys.len()];
    for (&row, label) in rows.iter().zip(combined(referenced.table, &referenced.labels, &rows)) {
        by_slot[usize::from(their_slots[row as usize])] = Some(label);
    }
    let label_of = |row: u32| by_slot[usize::from(own_slots[row as usize])];
    let known: Vec<(u32, u64)> =
        referring.contributions.iter().filter_map(|&(row, _)| Some((row, label_of(row)?))).collect();
    let (drawn, labels): (Vec<u32>, Vec<u64>) =
        draw::shuffled(known.len(), 0).take(MOST_ROWS).map(|position| known[position]).unzip();
    let (mut groups, rows) = (HashMap::<_, u32>::new(), drawn.len());
    for pair in labels.iter().zip(combined(referring.table, &referring.labels, &drawn)) {
        *groups.entry(pair).or_default() += 1;
    }
    let referenced_groups: hashbrown::HashSet<_> = labels.iter().collect();
    let seen_once = groups.values().filter(|&&times| times == 1).count();
    (rows >= LEAST_ROWS && seen_once as f64 <= MOST_SEEN_ONCE * rows as f64)
        .then(|| (groups.len() + seen_once) as f64 / referenced_groups.len() as f64)
}

/// At most how many groups a table has for each row, from the rows and the groups on each of some pages.
pub fn per_row(pages: &[(usize, usize)]) -> f64 {
    /// The pages that were not read may have no two rows alike.
    const UNSEEN_PAGES: f64 = 0.25;
    let (rows, groups) = pages.iter().fold((0, 0), |sums, page| (sums.0 + page.0, sums.1 + page.1));
    let unseen = (UNSEEN_PAGES * rows as f64 / pages.len().max(1) as f64).max(1.0);
    (groups as f64 + unseen) / (rows as f64 + unseen)
}

/// How many of some equally likely groups get at least one of `rows`.
pub fn occupied(groups: f64, rows: f64) -> f64 {
    // The first terms of the exponential, which is dear to take for every slot.
    let mean = (rows / groups).min(1e6);
    let odds = mean * (1.0 + mean * (0.5 + mean * (1.0 / 6.0 + mean / 24.0)));
    (groups / (1.0 + odds.recip())).min(rows)
}

/// How many of a table's equally large groups have a row among `some` of its rows.
pub fn among_some(groups: f64, rows: f64, some: f64) -> f64 {
    groups * (1.0 - (1.0 - (some / rows).min(1.0)).powf(rows / groups))
}
