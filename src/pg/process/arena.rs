//! The blobs in shared memory: a directory, then an arena of their bytes.
//!
//! The lock guards the directory. A reader pins an entry under it, and then reads the blob without
//! it: a pinned blob is neither moved nor overwritten.

use super::events;
use super::shared::Segment;
use parking_lot::Mutex;
use std::sync::Once;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use tkhist_core::directory::{self, Entry, Name};

static SEGMENT: Segment = Segment::new(c"tkhist state");

/// The entries that this backend pins, to release them if it is terminated while planning.
static PINNED: Mutex<Vec<usize>> = Mutex::new(Vec::new());

static ENTRY_COUNT: AtomicUsize = AtomicUsize::new(0);
static CAPACITY: AtomicUsize = AtomicUsize::new(0);

pub fn capacity() -> usize {
    CAPACITY.load(Relaxed)
}

fn entry_count() -> usize {
    ENTRY_COUNT.load(Relaxed)
}

fn directory_bytes() -> usize {
    (entry_count() * size_of::<Entry>()).next_multiple_of(64)
}

/// Call this once, during the preload.
pub fn request(entries: usize, bytes: usize) {
    assert!(entry_count() == 0 && entries > 0, "there is one arena");
    ENTRY_COUNT.store(entries, Relaxed);
    CAPACITY.store(bytes, Relaxed);
    SEGMENT.request(directory_bytes() + capacity(), directory_bytes());
}

pub fn exists() -> bool {
    SEGMENT.base().is_some()
}

/// Runs `read` on the directory, under the shared lock.
fn with_entries<T>(read: impl FnOnce(&[Entry]) -> T) -> Option<T> {
    let base = SEGMENT.base()?;
    let _locked = SEGMENT.lock_shared();
    // SAFETY: the segment starts with the entries, and the lock keeps writers out.
    Some(read(unsafe { std::slice::from_raw_parts(base.cast(), entry_count()) }))
}

pub struct Pin {
    index: usize,
    bytes: *const [u8],
}

impl Pin {
    /// The caller holds the lock.
    fn new(entries: &[Entry], index: usize, now: i64) -> Self {
        let entry = &entries[index];
        entry.pins.fetch_add(1, Acquire);
        entry.used_at.store(now, Relaxed);
        PINNED.lock().push(index);
        let start = SEGMENT.base().expect("the entries exist").wrapping_add(directory_bytes() + entry.offset);
        Self { index, bytes: std::ptr::slice_from_raw_parts(start, entry.len) }
    }

    /// Its entry's place in the directory.
    pub fn index(&self) -> usize {
        self.index
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: nobody writes to a blob while it is pinned.
        unsafe { &*self.bytes }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pinned = PINNED.lock();
        if let Some(position) = pinned.iter().rposition(|&index| index == self.index) {
            unpin(pinned.swap_remove(position));
        }
    }
}

fn unpin(index: usize) {
    let entries = SEGMENT.base().expect("something was pinned").cast::<Entry>();
    // SAFETY: the index is that of an entry, and the count is atomic.
    unsafe { (*entries.add(index)).pins.fetch_sub(1, Release) };
}

fn release_pins_at_exit() {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| events::on_exit(|| PINNED.lock().drain(..).for_each(unpin)));
}

/// Looks first at the entry that the `hint` names. `now` becomes the time of the blob's last use.
pub fn pin(name: Name, hint: Option<usize>, now: i64) -> Option<Pin> {
    SEGMENT.base()?;
    release_pins_at_exit();
    with_entries(|entries| {
        let holds = |&index: &usize| entries[index].len > 0 && entries[index].name == name;
        let hint = hint.filter(|&index| index < entries.len());
        hint.filter(holds).or_else(|| (0..entries.len()).find(holds)).map(|index| Pin::new(entries, index, now))
    })?
}

/// Copies a blob in, unless another backend just did. `None` if there is no room.
pub fn publish(name: Name, blob: &[u8], now: i64) -> Option<Pin> {
    assert!(!blob.is_empty(), "only a free entry has no bytes");
    let base = SEGMENT.base()?;
    release_pins_at_exit();
    let _locked = SEGMENT.lock_exclusive();
    // SAFETY: the lock keeps all others from the directory, but for their atomic unpinning. Only
    // entries that nobody pins are changed, and the gap overlaps no blob that stays.
    unsafe {
        let entries = || std::slice::from_raw_parts(base.cast::<Entry>(), entry_count());
        if let Some(index) = entries().iter().position(|entry| entry.len > 0 && entry.name == name) {
            return Some(Pin::new(entries(), index, now));
        }
        let placement = directory::place(entries(), capacity(), &name, blob.len(), now)?;
        for index in placement.evicted {
            (*base.cast::<Entry>().add(index)).len = 0;
        }
        base.add(directory_bytes() + placement.offset).copy_from_nonoverlapping(blob.as_ptr(), blob.len());
        let entry = base.cast::<Entry>().add(placement.entry);
        ((*entry).name, (*entry).offset, (*entry).len) = (name, placement.offset, blob.len());
        Some(Pin::new(entries(), placement.entry, now))
    }
}

/// A copy of the directory, which can be searched without keeping anyone waiting for the lock.
pub fn entries() -> Option<Vec<Entry>> {
    let copy = |entry: &Entry| Entry {
        used_at: entry.used_at.load(Relaxed).into(),
        pins: entry.pins.load(Relaxed).into(),
        ..*entry
    };
    with_entries(|entries| entries.iter().map(copy).collect())
}
