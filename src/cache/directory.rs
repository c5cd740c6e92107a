//! Where each blob lies in shared memory, and which blobs make way for a new one.

use crate::store::Address;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Acquire, Ordering::Relaxed};

/// A blob used within this time is not evicted. If more is in use than fits, some tables go
/// without, rather than all being read from disk again and again.
const PROTECTED_SECONDS: i64 = 10;
/// Blobs start on a cache line.
const ALIGNMENT: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(C)]
pub struct Name {
    build: i64,
    database: u32,
    object: u32,
    kind: u64,
    stamp: i64,
}

impl Name {
    pub fn new(database: u32, address: Address) -> Self {
        Self { build: address.build, database, object: address.object, kind: address.kind as u64, stamp: address.stamp }
    }

    fn is_other_version_of(&self, other: &Self) -> bool {
        Self { stamp: other.stamp, ..*self } == *other
    }
}

/// All zeros is a free entry. The atomics change under the shared lock, or none; the rest under
/// the exclusive lock, and only while nobody pins the entry.
#[repr(C)]
pub struct Entry {
    pub name: Name,
    pub offset: usize,
    pub len: usize,
    pub used_at: AtomicI64,
    pub pins: AtomicU32,
}

pub struct Placement {
    pub entry: usize,
    pub offset: usize,
    pub evicted: Vec<usize>,
}

/// Finds an entry and a gap for `len` bytes. Earlier versions of the blob always go; others go
/// only if they must, the least recently used first.
pub fn place(entries: &[Entry], capacity: usize, name: &Name, len: usize, now: i64) -> Option<Placement> {
    let is_idle = |entry: &Entry| entry.pins.load(Acquire) == 0;
    let (mut evicted, mut live): (Vec<usize>, Vec<usize>) = (0..entries.len())
        .filter(|&i| entries[i].len > 0)
        .partition(|&i| is_idle(&entries[i]) && entries[i].name.is_other_version_of(name));
    live.sort_by_key(|&i| entries[i].offset);
    loop {
        let entry = (0..entries.len()).find(|i| entries[*i].len == 0).or(evicted.first().copied());
        if let Some((entry, offset)) = entry.zip(first_gap(live.iter().map(|&i| &entries[i]), capacity, len)) {
            return Some(Placement { entry, offset, evicted });
        }
        let used_at = |position: usize| entries[live[position]].used_at.load(Relaxed);
        let is_spare = |&position: &usize| {
            is_idle(&entries[live[position]]) && (now - used_at(position)).abs() >= PROTECTED_SECONDS
        };
        let oldest = (0..live.len()).filter(is_spare).min_by_key(|&position| used_at(position))?;
        evicted.push(live.remove(oldest));
    }
}

fn first_gap<'e>(by_offset: impl Iterator<Item = &'e Entry>, capacity: usize, len: usize) -> Option<usize> {
    let mut start = 0;
    for entry in by_offset {
        if start + len <= entry.offset {
            break;
        }
        start = (entry.offset + entry.len).next_multiple_of(ALIGNMENT);
    }
    (start + len <= capacity).then_some(start)
}
