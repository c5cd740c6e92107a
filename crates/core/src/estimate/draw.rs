//! An order in which to visit things so that any start of it is a fair sample.

use crate::key;

/// Every number below `count` once. The same seed gives the same order, and another an unrelated one.
pub fn shuffled(count: usize, seed: u64) -> impl Iterator<Item = usize> {
    let bits = count.next_power_of_two().trailing_zeros().max(2);
    let (mask, salts) = ((1u64 << bits) - 1, [0, 1, 2].map(|round| key::combine(seed, round)));
    // Each round is one to one on the numbers of so many bits.
    let scramble = move |number: u64| {
        salts.iter().fold(number, |number, salt| {
            let product = number.wrapping_add(salt >> 32).wrapping_mul(salt | 1) & mask;
            product ^ product >> bits.div_ceil(2)
        })
    };
    (0..=mask).map(scramble).map(|number| number as usize).filter(move |&number| number < count)
}
