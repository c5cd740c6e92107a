//! Sampling in proportion to size, the same for the same input.

use crate::key;

/// A number from 0 up to 1.
pub fn draw(seed: u64, index: u64) -> f32 {
    (key::combine(seed, index) >> 40) as f32 / (1 << 24) as f32
}

/// The size from which an item must be kept, if smaller ones are kept in proportion and `wanted`
/// are expected in all. 0 if all of them fit.
pub fn threshold(sizes: &[f32], wanted: usize) -> f32 {
    if sizes.len() <= wanted {
        return 0.0;
    }
    let mut limit = f32::INFINITY;
    for _ in 0..20 {
        let small = sizes.iter().filter(|&&size| size < limit);
        let (count, sum) = small.fold((0, 0.0), |(count, sum), &size| (count + 1, sum + f64::from(size)));
        let next = (sum / wanted.saturating_sub(sizes.len() - count).max(1) as f64) as f32;
        if next >= limit || next <= 0.0 {
            break;
        }
        limit = next;
    }
    limit
}

/// At most `wanted` items, each with its position and the inverse of its chance.
pub fn pick(sizes: &[f32], wanted: usize, seed: u64) -> Vec<(usize, f32)> {
    let priority = |index: usize| sizes[index] / (1.0 - draw(seed, index as u64));
    let mut ranked: Vec<(f32, usize)> = (0..sizes.len()).map(|index| (priority(index), index)).collect();
    let mut first_left_out = 0.0;
    if wanted < ranked.len() {
        first_left_out = ranked.select_nth_unstable_by(wanted, |a, b| b.0.total_cmp(&a.0)).1.0;
        ranked.truncate(wanted);
        ranked.sort_unstable_by_key(|&(_, index)| index);
    }
    ranked.into_iter().map(|(_, index)| (index, (first_left_out / sizes[index]).max(1.0))).collect()
}
