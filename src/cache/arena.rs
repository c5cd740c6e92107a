//! How the blobs' arena in shared memory is sized and searched.

use crate::pg::process::arena::{self, Pin};
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::sync::LazyLock;
use tkhist_core::directory::{self, Entry, Name};

/// The directory has an entry for this many bytes of the arena.
const BYTES_PER_ENTRY: usize = 16 << 10;
const MOST_HINTS: usize = 1024;

/// Where this backend last found each blob, which saves searching the directory.
static HINTS: LazyLock<Mutex<HashMap<Name, usize>>> = LazyLock::new(Mutex::default);

pub fn request(bytes: usize) {
    arena::request((bytes / BYTES_PER_ENTRY).clamp(256, 1 << 16), bytes);
}

pub fn pin(name: Name) -> Option<Pin> {
    let hint = HINTS.lock().get(&name).copied();
    let pin = arena::pin(name, hint, now())?;
    if hint != Some(pin.index()) {
        let mut hints = HINTS.lock();
        if hints.len() >= MOST_HINTS {
            hints.clear();
        }
        hints.insert(name, pin.index());
    }
    Some(pin)
}

/// Copies a committed blob in, unless another backend just did. `None` if there is no room.
pub fn publish(name: Name, blob: &[u8]) -> Option<Pin> {
    arena::publish(name, blob, now())
}

pub fn has_room(name: Name, len: usize) -> bool {
    arena::entries().is_some_and(|entries| fits(&entries, name, len))
}

/// The blobs that are held, and the most bytes that another could have now.
pub fn survey() -> Option<(Vec<Name>, usize)> {
    let entries = arena::entries()?;
    let (mut room, mut too_much) = (0, arena::capacity() + 1);
    while room + 1 < too_much {
        let len = room.midpoint(too_much);
        *(if fits(&entries, Name::default(), len) { &mut room } else { &mut too_much }) = len;
    }
    Some((entries.iter().filter(|entry| entry.len > 0).map(|entry| entry.name).collect(), room))
}

/// The bytes of blobs held, for all databases.
pub fn used_bytes() -> Option<usize> {
    Some(arena::entries()?.iter().map(|entry| entry.len).sum())
}

fn fits(entries: &[Entry], name: Name, len: usize) -> bool {
    directory::place(entries, arena::capacity(), &name, len, now()).is_some()
}

fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs() as i64)
}
