//! The blobs in shared memory: a directory, then an arena of their bytes.
//!
//! The lock guards the directory. A reader pins an entry under it, and then reads the blob without
//! it: a pinned blob is neither moved nor overwritten.

use super::events;
use super::shared::Segment;
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{LazyLock, Once};
use tkhist_core::directory::{self, Entry, Name};

static SEGMENT: Segment = Segment::new(c"tkhist state");

/// Where this backend last found each blob, which saves searching the directory.
static HINTS: LazyLock<Mutex<HashMap<Name, usize>>> = LazyLock::new(Mutex::default);
const MOST_HINTS: usize = 1024;
/// The entries that this backend pins, to release them if it is terminated while planning.
static PINNED: Mutex<Vec<usize>> = Mutex::new(Vec::new());

static CAPACITY: AtomicUsize = AtomicUsize::new(0);

pub fn capacity() -> usize {
    CAPACITY.load(Relaxed)
}

fn entry_count() -> usize {
    (capacity() / (16 << 10)).clamp(256, 1 << 16)
}

fn directory_bytes() -> usize {
    (entry_count() * size_of::<Entry>()).next_multiple_of(64)
}

/// Call this once, during the preload.
pub fn request(bytes: usize) {
    assert_eq!(CAPACITY.swap(bytes, Relaxed), 0, "there is one arena");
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
    fn new(entries: &[Entry], index: usize) -> Self {
        let entry = &entries[index];
        entry.pins.fetch_add(1, Acquire);
        entry.used_at.store(now(), Relaxed);
        PINNED.lock().push(index);
        let start = SEGMENT.base().expect("the entries exist").wrapping_add(directory_bytes() + entry.offset);
        Self { index, bytes: std::ptr::slice_from_raw_parts(start, entry.len) }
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

pub fn pin(name: Name) -> Option<Pin> {
    SEGMENT.base()?;
    release_pins_at_exit();
    let hint = HINTS.lock().get(&name).copied();
    let pin = with_entries(|entries| {
        let holds = |&index: &usize| entries[index].len > 0 && entries[index].name == name;
        hint.filter(holds).or_else(|| (0..entries.len()).find(holds)).map(|index| Pin::new(entries, index))
    })??;
    if hint != Some(pin.index) {
        let mut hints = HINTS.lock();
        if hints.len() >= MOST_HINTS {
            hints.clear();
        }
        hints.insert(name, pin.index);
    }
    Some(pin)
}

pub fn has_room(name: Name, len: usize) -> bool {
    with_entries(|entries| directory::place(entries, capacity(), &name, len, now()).is_some()) == Some(true)
}

/// Copies a committed blob in, unless another backend just did. `None` if there is no room.
pub fn publish(name: Name, blob: &[u8]) -> Option<Pin> {
    let base = SEGMENT.base()?;
    let _locked = SEGMENT.lock_exclusive();
    // SAFETY: the lock keeps all others from the directory, but for their atomic unpinning. Only
    // entries that nobody pins are changed, and the gap overlaps no blob that stays.
    unsafe {
        let entries = || std::slice::from_raw_parts(base.cast::<Entry>(), entry_count());
        if let Some(index) = entries().iter().position(|entry| entry.len > 0 && entry.name == name) {
            return Some(Pin::new(entries(), index));
        }
        let placement = directory::place(entries(), capacity(), &name, blob.len(), now())?;
        for index in placement.evicted {
            (*base.cast::<Entry>().add(index)).len = 0;
        }
        base.add(directory_bytes() + placement.offset).copy_from_nonoverlapping(blob.as_ptr(), blob.len());
        let entry = base.cast::<Entry>().add(placement.entry);
        ((*entry).name, (*entry).offset, (*entry).len) = (name, placement.offset, blob.len());
        Some(Pin::new(entries(), placement.entry))
    }
}

/// The blobs that are held, and the most bytes that another could have now.
pub fn survey() -> Option<(Vec<Name>, usize)> {
    // A copy, so that the search keeps nobody waiting for the lock.
    let copy = |entry: &Entry| Entry {
        used_at: entry.used_at.load(Relaxed).into(),
        pins: entry.pins.load(Relaxed).into(),
        ..*entry
    };
    let entries: Vec<Entry> = with_entries(|entries| entries.iter().map(copy).collect())?;
    let (mut room, mut too_much) = (0, capacity() + 1);
    while room + 1 < too_much {
        let len = room.midpoint(too_much);
        *(if directory::place(&entries, capacity(), &Name::default(), len, now()).is_some() {
            &mut room
        } else {
            &mut too_much
        }) = len;
    }
    Some((entries.iter().filter(|entry| entry.len > 0).map(|entry| entry.name).collect(), room))
}

/// The bytes of blobs held, for all databases.
pub fn used_bytes() -> Option<usize> {
    with_entries(|entries| entries.iter().map(|entry| entry.len).sum())
}

fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs() as i64)
}
