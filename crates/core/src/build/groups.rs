//! Background by degree: groups of keys with similar counts in every column, and a similar age.
//!
//! A k-d tree grows by splitting the group with the largest weighted variance, at the mean of the
//! feature that varies most.

use super::KeyCounts;
use std::collections::BinaryHeap;
use std::ops::Range;

/// Feature steps for a count that grows by a factor of e.
const STEPS_PER_LOG: f32 = 12.0;
/// The oldest and the newest key differ as much as counts do that differ by this many factors of e.
const AGE_SPAN_IN_LOGS: f32 = 6.0;

/// Features are this many bytes: the counts in the largest columns, then the age.
const FEATURES: usize = 16;
pub const MAX_COLUMNS: usize = FEATURES - 1;

struct Point {
    features: [u8; FEATURES],
    weight: f32,
    entry: u32,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Split {
    /// The bits of a float that is not negative, which order as the float does.
    gain: u64,
    start: usize,
    end: usize,
    feature: usize,
    at_most: u8,
}

/// Splits `entries` into at most `most` groups. A key's weight says how much an error in it costs.
pub fn by_degree(
    counts: &KeyCounts,
    entries: &[u32],
    columns: &[usize],
    weights: &[f32],
    most: usize,
    check_cancel: &dyn Fn(),
) -> Vec<Vec<u32>> {
    let mut points = points(counts, entries, columns, weights);
    let mut splittable = BinaryHeap::new();
    let mut groups = Vec::new();
    let mut consider = |points: &[Point], range: Range<usize>, splittable: &mut BinaryHeap<Split>| match best_split(
        points,
        range.clone(),
    ) {
        Some(split) => splittable.push(split),
        None => groups.push(range),
    };
    consider(&points, 0..entries.len(), &mut splittable);
    for _ in 1..most {
        check_cancel();
        let Some(split) = splittable.pop() else { break };
        let mut middle = split.start;
        for i in split.start..split.end {
            let is_low = points[i].features[split.feature] <= split.at_most;
            points.swap(i, if is_low { middle } else { i });
            middle += usize::from(is_low);
        }
        consider(&points, split.start..middle, &mut splittable);
        consider(&points, middle..split.end, &mut splittable);
    }
    groups.extend(splittable.into_iter().map(|split| split.start..split.end));
    groups.retain(|range| !range.is_empty());
    groups.sort_by_key(|range| range.start);
    groups.into_iter().map(|range| points[range].iter().map(|point| point.entry).collect()).collect()
}

fn points(counts: &KeyCounts, entries: &[u32], columns: &[usize], weights: &[f32]) -> Vec<Point> {
    // Keys without an age, such as dangling ones, come first. Without any, key order stands in.
    let age = |&entry: &u32| {
        let ordered_bits = |age: f32| if age < 0.0 { !age.to_bits() } else { age.to_bits() | 1 << 31 };
        (counts.age(entry as usize).map(ordered_bits), counts.keys()[entry as usize])
    };
    let mut landmarks: Vec<_> = entries.iter().step_by(entries.len() / 1024 + 1).map(age).collect();
    landmarks.sort_unstable();
    let step_of = |count: u32| ((count as f32).ln_1p() * STEPS_PER_LOG) as u8;
    let small_steps: Vec<u8> = (0..256).map(step_of).collect();
    let point = |entry: &u32| {
        let mut features = [0; FEATURES];
        for (feature, &column) in features.iter_mut().zip(columns) {
            let count = counts.of(*entry as usize)[column];
            *feature = small_steps.get(count as usize).copied().unwrap_or_else(|| step_of(count));
        }
        let own_age = age(entry);
        let rank = landmarks.partition_point(|landmark| *landmark < own_age) as f32 / landmarks.len() as f32;
        features[MAX_COLUMNS] = (rank * AGE_SPAN_IN_LOGS * STEPS_PER_LOG) as u8;
        Point { features, weight: soften(weights[*entry as usize].max(1e-12)), entry: *entry }
    };
    entries.iter().map(point).collect()
}

/// To the power 3/4, since the groups must also serve joins that filters have made smaller.
fn soften(weight: f32) -> f32 {
    weight.sqrt() * weight.sqrt().sqrt()
}

fn best_split(points: &[Point], range: Range<usize>) -> Option<Split> {
    let origin = points.get(range.start)?.features;
    let (mut total, mut sums, mut squares) = (0.0, [0.0f32; FEATURES], [0.0f32; FEATURES]);
    let (mut lows, mut highs) = (origin, origin);
    for point in &points[range.clone()] {
        total += point.weight;
        for i in 0..FEATURES {
            let offset = f32::from(point.features[i]) - f32::from(origin[i]);
            sums[i] += point.weight * offset;
            squares[i] += point.weight * offset * offset;
            lows[i] = lows[i].min(point.features[i]);
            highs[i] = highs[i].max(point.features[i]);
        }
    }
    let error = |i: usize| f64::from(squares[i] - sums[i] * sums[i] / total).max(0.0);
    let feature = (0..FEATURES).filter(|&i| lows[i] < highs[i]).max_by(|&a, &b| error(a).total_cmp(&error(b)))?;
    let mean = f32::from(origin[feature]) + sums[feature] / total;
    let at_most = (mean as u8).clamp(lows[feature], highs[feature] - 1);
    Some(Split { gain: error(feature).to_bits(), start: range.start, end: range.end, feature, at_most })
}
