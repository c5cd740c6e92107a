//! Where each blob lies in shared memory, and which blobs make way for a new one.

use std::ops::Range;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Acquire, Ordering::Relaxed};

/// A blob used within this time is not evicted. If more is in use than fits, some tables go
/// without, rather than all being read from disk again and again.
const PROTECTED_SECONDS: i64 = 10;
/// Blobs start on a cache line.
const ALIGNMENT: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Name {
    pub build: i64,
    pub database: u32,
    pub object: u32,
    pub kind: u64,
    /// Tells the versions of one blob apart.
    pub stamp: i64,
}

impl Name {
    fn is_other_version_of(&self, other: &Self) -> bool {
        Self { stamp: other.stamp, ..*self } == *other
    }
}

/// All zeros is a free entry. The atomics change under the shared lock, or none; the rest under
/// the exclusive lock, and only while nobody pins the entry.
#[derive(Default)]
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
    // Each blob is read once, since its pins and its time of use can change meanwhile.
    let (mut evicted, mut live) = (Vec::new(), Vec::new());
    for (index, entry) in entries.iter().enumerate().filter(|(_, entry)| entry.len > 0) {
        let (is_idle, used_at) = (entry.pins.load(Acquire) == 0, entry.used_at.load(Relaxed));
        if is_idle && entry.name.is_other_version_of(name) {
            evicted.push(index);
        } else {
            let is_spare = is_idle && (now - used_at).abs() >= PROTECTED_SECONDS;
            live.push(Live {
                index,
                bytes: entry.offset..entry.offset + entry.len,
                turn: is_spare.then_some((used_at, index)),
            });
        }
    }
    live.sort_unstable_by_key(|blob| blob.bytes.start);
    let mut turns: Vec<Turn> = live.iter().filter_map(|blob| blob.turn).collect();
    turns.sort_unstable();

    // Bisection keeps this short under the lock, however many blobs there are.
    let gap_after = |last: Option<Turn>| {
        first_gap(live.iter().filter(|blob| blob.turn.is_none() || blob.turn > last), capacity, len)
    };
    let offset = gap_after(None)
        .or_else(|| gap_after(Some(*turns.get(turns.partition_point(|&turn| gap_after(Some(turn)).is_none()))?)))?;
    let is_in_the_way = |blob: &&Live| blob.bytes.start < offset + len && offset < blob.bytes.end;
    evicted.extend(live.iter().filter(is_in_the_way).map(|blob| blob.index));

    let entry = match entries.iter().position(|entry| entry.len == 0).or(evicted.first().copied()) {
        Some(entry) => entry,
        None => {
            let &(_, oldest) = turns.first()?;
            evicted.push(oldest);
            oldest
        }
    };
    Some(Placement { entry, offset, evicted })
}

/// A place in the order of eviction: the time of last use, then the entry.
type Turn = (i64, usize);

struct Live {
    index: usize,
    bytes: Range<usize>,
    /// `None` for a blob that must stay.
    turn: Option<Turn>,
}

fn first_gap<'b>(by_offset: impl Iterator<Item = &'b Live>, capacity: usize, len: usize) -> Option<usize> {
    let mut start = 0usize;
    for blob in by_offset {
        if start.checked_add(len)? <= blob.bytes.start {
            break;
        }
        start = blob.bytes.end.next_multiple_of(ALIGNMENT);
    }
    (start.checked_add(len)? <= capacity).then_some(start)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CAPACITY: usize = 4096;

    fn name(object: u32, stamp: i64) -> Name {
        Name { object, stamp, ..Name::default() }
    }

    fn entry(name: Name, offset: usize, len: usize, used_at: i64) -> Entry {
        Entry { name, offset, len, used_at: used_at.into(), pins: 0.into() }
    }

    #[test]
    fn evicts_the_least_recently_used_and_only_what_is_in_the_way() {
        let entries = [
            entry(name(1, 0), 0, 1024, 1),
            entry(name(2, 0), 1024, 1024, 4),
            entry(name(3, 0), 2048, 1024, 3),
            entry(name(4, 0), 3072, 1024, 2),
        ];
        let evicted = |len| place(&entries, CAPACITY, &name(5, 0), len, 100).map(|placement| placement.evicted);
        assert_eq!(evicted(1024), Some(vec![0]));
        assert_eq!(evicted(2048), Some(vec![2, 3]));
        assert_eq!(evicted(CAPACITY + 1), None);
        assert_eq!(evicted(usize::MAX), None);
    }

    #[test]
    fn never_harms_a_blob_in_use_and_refuses_only_when_it_must() {
        let (mut refusals, mut evictions) = (0, 0);
        for seed in 0..100 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut entries: Vec<Entry> = (0..random.usize(1..12)).map(|_| Entry::default()).collect();
            let mut now = 0;
            for stamp in 0..200 {
                now += random.i64(0..5);
                for entry in &entries {
                    entry.pins.store((entry.len > 0 && random.u8(..5) == 0).into(), Relaxed);
                }
                let (name, len) = (name(random.u32(..20), stamp), random.usize(1..1500));
                let is_pinned = |entry: &Entry| entry.pins.load(Relaxed) > 0;
                let is_recent = |entry: &Entry| now - entry.used_at.load(Relaxed) < PROTECTED_SECONDS;
                let must_stay = |entry: &Entry| {
                    entry.len > 0 && (is_pinned(entry) || is_recent(entry) && entry.name.object != name.object)
                };
                let overlaps = |entry: &Entry, at: usize| {
                    entry.len > 0 && entry.offset < at + len && at < entry.offset + entry.len
                };
                let is_open = |at| entries.iter().all(|entry| !must_stay(entry) || !overlaps(entry, at));
                let is_possible =
                    !entries.iter().all(must_stay) && (0..=CAPACITY - len).step_by(ALIGNMENT).any(is_open);

                let placement = place(&entries, CAPACITY, &name, len, now);
                assert_eq!(placement.is_some(), is_possible, "seed {seed}");
                let Some(Placement { entry: index, offset, evicted }) = placement else {
                    refusals += 1;
                    continue;
                };
                for index in evicted {
                    assert!(!must_stay(&entries[index]), "seed {seed}");
                    entries[index].len = 0;
                    evictions += 1;
                }
                assert!(offset.is_multiple_of(ALIGNMENT) && offset + len <= CAPACITY, "seed {seed}");
                assert!(entries[index].len == 0 && !entries.iter().any(|entry| overlaps(entry, offset)), "seed {seed}");
                let is_outdated = |entry: &Entry| entry.len > 0 && entry.name.object == name.object;
                assert!(entries.iter().all(|entry| !is_outdated(entry) || is_pinned(entry)), "seed {seed}");
                entries[index] = entry(name, offset, len, now);
            }
        }
        assert!(refusals > 100 && evictions > 100);
    }
}
