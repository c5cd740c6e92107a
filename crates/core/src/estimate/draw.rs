//! Fair draws that are the same every time.

use crate::bits::{Bits, ones};
use crate::key;

/// Every number below `count` once, so that any start of it is a fair sample. Another seed gives an unrelated order.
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

/// Some of `rows`, each by a chance of one in two to the power `halvings`. A fixed stride would fall
/// in step with any period in the data, and would never meet two neighbours.
pub fn thinned(rows: &Bits, halvings: u32) -> Vec<u32> {
    let mut drawn = Vec::with_capacity((rows.count() >> halvings) + 256);
    for (&word, position) in rows.words().iter().zip(0u32..) {
        let luck = |round: u32| key::mix(u64::from(position) << 8 | u64::from(round));
        drawn.extend(
            ones((0..halvings).fold(word, |word, round| word & luck(round))).map(|bit| 64 * position + bit as u32),
        );
    }
    drawn
}
