//! Priority sampling of a table's rows, in one pass and bounded memory.
//!
//! A row's priority is its importance divided by a number between 0 and 1. The sample is the rows
//! with the highest priorities, and the highest one left out tells each row's chance.

use super::{Field, Row};
use crate::format::ALIGNMENT;
use crate::synopsis::Cell;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    Null,
    Word,
    Bytes,
    /// Not NULL, but dropped to stay within memory.
    Dropped,
    TooWide,
}

/// One column's values in the sampled rows.
#[derive(Default)]
pub struct SampledValues {
    pub presence: Vec<Presence>,
    /// A word, or where bytes start in `arena` and how many they are.
    words: Vec<i64>,
    /// Of whole words, so that the host can read every value in place.
    arena: Vec<u64>,
    /// Bytes are kept only for rows of a higher priority.
    floor: f32,
}

impl SampledValues {
    pub fn cell(&self, row: usize) -> Option<Cell<'_>> {
        let word = self.words[row];
        match self.presence[row] {
            Presence::Word => Some(Cell::Word(word)),
            Presence::Bytes => {
                Some(Cell::Bytes(&bytemuck::cast_slice(&self.arena[(word >> 32) as usize..])[..word as u32 as usize]))
            }
            _ => None,
        }
    }

    pub fn push(&mut self, field: Field<'_>, priority: f32) {
        let (presence, word) = match field {
            Field::Null => (Presence::Null, 0),
            Field::TooWide => (Presence::TooWide, 0),
            Field::Value(Cell::Word(word)) => (Presence::Word, word),
            Field::Value(Cell::Bytes(_)) if priority <= self.floor => (Presence::Dropped, 0),
            Field::Value(Cell::Bytes(bytes)) => {
                let start = self.arena.len();
                self.arena.resize(start + bytes.len().div_ceil(ALIGNMENT), 0);
                bytemuck::cast_slice_mut(&mut self.arena[start..])[..bytes.len()].copy_from_slice(bytes);
                (Presence::Bytes, (start as i64) << 32 | bytes.len() as i64)
            }
        };
        self.presence.push(presence);
        self.words.push(word);
    }

    fn bytes(&self) -> usize {
        self.arena.len() * ALIGNMENT
    }

    /// Keeps the rows above `threshold`, and closes the gaps in the arena.
    fn retain(&mut self, priorities: &[f32], threshold: f32) {
        let mut used = 0;
        for (row, &priority) in priorities.iter().enumerate() {
            if self.presence[row] != Presence::Bytes {
                continue;
            }
            let (start, len) = ((self.words[row] >> 32) as usize, self.words[row] as u32 as usize);
            if priority > threshold.max(self.floor) {
                self.arena.copy_within(start..start + len.div_ceil(ALIGNMENT), used);
                self.words[row] = (used as i64) << 32 | len as i64;
                used += len.div_ceil(ALIGNMENT);
            } else {
                self.presence[row] = Presence::Dropped;
            }
        }
        self.arena.truncate(used);
        retain_above(&mut self.presence, priorities, threshold);
        retain_above(&mut self.words, priorities, threshold);
    }

    fn drop_half(&mut self, priorities: &[f32]) {
        let kept = priorities.iter().zip(&self.presence).filter(|(_, presence)| **presence == Presence::Bytes);
        let mut kept: Vec<f32> = kept.map(|(&priority, _)| priority).collect();
        let middle = kept.len() / 2;
        self.floor = kept.select_nth_unstable_by(middle, f32::total_cmp).1.min(f32::MAX);
        self.retain(priorities, 0.0);
    }
}

pub struct Sampler {
    size: usize,
    bytes_per_column: usize,
    /// The highest priority that was left out; 0 while every row is in.
    threshold: f32,
    priorities: Vec<f32>,
    /// For each key and slot, the importance of all rows, sampled or not.
    offered: Vec<Vec<f32>>,
    pub importance: Vec<f32>,
    /// For each key, the slot of each row.
    pub slots: Vec<Vec<u16>>,
    pub values: Vec<SampledValues>,
}

impl Sampler {
    /// `slots` holds the number of slots of each key.
    pub fn new(size: usize, slots: &[usize], columns: usize, memory_bytes: usize) -> Self {
        Self {
            size,
            bytes_per_column: (memory_bytes / columns.max(1)).clamp(128 << 10, 4 << 20),
            threshold: 0.0,
            priorities: Vec::new(),
            importance: Vec::new(),
            offered: slots.iter().map(|&slots| vec![0.0; slots]).collect(),
            slots: vec![Vec::new(); slots.len()],
            values: (0..columns).map(|_| SampledValues::default()).collect(),
        }
    }

    /// The largest size that this much memory allows, beside that for values of bytes.
    pub fn rows_within(bytes: usize, slots: usize, columns: usize) -> usize {
        // The sample is cut back when it is half as large again.
        bytes / (16 + 2 * slots + 9 * columns) * 2 / 3
    }

    /// `draw` is uniform over all of `u32`.
    #[inline]
    pub fn offer(&mut self, row: &mut dyn Row, slots: &[u16], importance: f32, draw: u32) {
        let priority = importance / ((draw as f32 + 1.0) / u32::MAX as f32);
        self.offered.iter_mut().zip(slots).for_each(|(offered, &slot)| offered[usize::from(slot)] += importance);
        if priority > self.threshold {
            self.take(row, slots, importance, priority);
        }
    }

    /// For fewer rows than the sample's size, which stay in it and stand for themselves.
    pub fn keep(&mut self, row: &mut dyn Row, slots: &[u16], importance: f32) {
        self.take(row, slots, importance, f32::INFINITY);
    }

    fn take(&mut self, row: &mut dyn Row, slots: &[u16], importance: f32, priority: f32) {
        self.priorities.push(priority);
        self.importance.push(importance);
        self.slots.iter_mut().zip(slots).for_each(|(slots, &slot)| slots.push(slot));
        for (column, values) in self.values.iter_mut().enumerate() {
            // Once only the rows that must stay have bytes, there is no half to drop, so later ones go without.
            let is_full = values.floor == f32::MAX && values.bytes() > 2 * self.bytes_per_column;
            values.push(row.field(column), if is_full { 0.0 } else { priority });
            if values.bytes() > self.bytes_per_column && values.floor < f32::MAX {
                values.drop_half(&self.priorities);
            }
        }
        if self.priorities.len() > self.size + self.size / 2 {
            self.trim();
        }
    }

    /// Cuts the sample to its size, and returns how many rows each row in it stands for. `share` of
    /// the table was read.
    pub fn finish(&mut self, share: f32) -> Vec<f32> {
        if self.priorities.len() > self.size {
            self.trim();
        }
        let weight = |(importance, priority): (&f32, &f32)| {
            if priority.is_finite() { (self.threshold / importance).max(1.0) / share } else { 1.0 }
        };
        self.importance.iter().zip(&self.priorities).map(weight).collect()
    }

    /// For each key and slot, how many sampled rows were to be expected.
    pub fn expected_rows(&self) -> Vec<Vec<f32>> {
        self.offered.iter().map(|slots| slots.iter().map(|importance| importance / self.threshold).collect()).collect()
    }

    fn trim(&mut self) {
        let priorities = self.priorities.clone();
        self.threshold = *priorities.clone().select_nth_unstable_by(self.size, |a, b| b.total_cmp(a)).1;
        self.values.iter_mut().for_each(|values| values.retain(&priorities, self.threshold));
        self.slots.iter_mut().for_each(|slots| retain_above(slots, &priorities, self.threshold));
        retain_above(&mut self.importance, &priorities, self.threshold);
        retain_above(&mut self.priorities, &priorities, self.threshold);
    }
}

fn retain_above<T: Copy>(array: &mut Vec<T>, priorities: &[f32], threshold: f32) {
    let mut kept = 0;
    for (row, &priority) in priorities.iter().enumerate() {
        array[kept] = array[row];
        kept += usize::from(priority > threshold);
    }
    array.truncate(kept);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::key::Key;

    struct WideRow;

    impl Row for WideRow {
        fn keys(&self) -> &[Option<Key>] {
            &[]
        }

        fn age(&mut self, _key: usize) -> Option<f32> {
            None
        }

        fn field(&mut self, _column: usize) -> Field<'_> {
            Field::Value(Cell::Bytes(&[7; 1000]))
        }

        fn label(&mut self, _key: usize) -> Vec<u8> {
            Vec::new()
        }
    }

    #[test]
    fn rows_that_must_stay_keep_their_bytes_only_within_memory() {
        const MEMORY: usize = 128 << 10;
        let mut sampler = Sampler::new(10_000, &[], 1, MEMORY);
        (0..4000).for_each(|_| sampler.keep(&mut WideRow, &[], 1.0));
        assert_eq!(sampler.finish(1.0).len(), 4000);
        let kept = (0..4000).filter_map(|row| sampler.values[0].cell(row)).count();
        assert_eq!(kept, (2 * MEMORY).div_ceil(1000));
    }
}
