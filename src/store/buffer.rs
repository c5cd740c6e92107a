//! The changes of the current transaction, by savepoint, in bounded memory.

use super::log::{Appender, Source};
use crate::pg::process::server;
use crate::pg::xact::transaction;
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tkhist_core::update::{Changes, MOST_WORDS};

/// All tables together take at most about this many words: 32 MB.
const MOST_WORDS_IN_ALL: usize = 2 * MOST_WORDS;
/// Past this many waiting rows, each further tenth of them halves the share of commits that log.
const LONG_BACKLOG: i64 = 500_000;
const WRITES_BETWEEN_LOOKS: u64 = 256;

#[derive(Clone, Copy)]
pub struct Target {
    pub source: Source,
    pub keys: usize,
    /// The rows that the state knows, of the root and of the part.
    pub table_rows: f64,
    pub part_rows: f64,
}

pub type Entry = (Target, Changes);

/// The changes made under one savepoint.
#[derive(Default)]
struct Frame {
    depth: i32,
    entries: HashMap<Source, Entry>,
    /// Whether the frames below were written to the log under this savepoint. They are kept in
    /// case it rolls back.
    has_written_earlier: bool,
}

impl Frame {
    fn absorb(&mut self, later: impl IntoIterator<Item = Entry>) {
        for (target, changes) in later {
            match self.entries.get_mut(&target.source) {
                Some((_, earlier)) => earlier.append(&changes),
                None => _ = self.entries.insert(target.source, (target, changes)),
            }
        }
    }
}

struct Buffer {
    frames: Vec<Frame>,
    /// No fewer than the frames hold.
    words: usize,
}

/// Never held across a call into PostgreSQL.
static BUFFER: Mutex<Buffer> = Mutex::new(Buffer { frames: Vec::new(), words: 0 });

impl Buffer {
    fn frame(&mut self, depth: i32) -> &mut Frame {
        if self.frames.last().is_none_or(|frame| frame.depth < depth) {
            self.frames.push(Frame { depth, ..Frame::default() });
        }
        self.frames.last_mut().expect("a frame was just made")
    }

    fn changes(&mut self) -> impl Iterator<Item = &mut Changes> {
        self.frames.iter_mut().flat_map(|frame| frame.entries.values_mut().map(|(_, changes)| changes))
    }

    fn make_room(&mut self) {
        if self.changes().map(|changes| changes.words()).sum::<usize>() > MOST_WORDS_IN_ALL / 4 * 3 {
            self.changes().for_each(|changes| changes.shrink(changes.words() / 3 * 2));
        }
        self.words = self.changes().map(|changes| changes.words()).sum::<usize>().min(MOST_WORDS_IN_ALL / 4 * 3);
    }
}

pub fn note(target: Target, change: impl FnOnce(&mut Changes)) {
    let depth = transaction::depth();
    let mut buffer = BUFFER.lock();
    let entry = buffer.frame(depth).entries.entry(target.source);
    change(&mut entry.or_insert_with(|| (target, Changes::new(target.keys))).1);
    buffer.words += 2 * (target.keys + 1);
    if buffer.words > MOST_WORDS_IN_ALL {
        buffer.make_room();
    }
}

/// Takes the changes that the log does not have yet. If the current savepoint rolls back, and the
/// log's rows with it, those made before it are due again.
pub fn take() -> Vec<Entry> {
    let depth = transaction::depth();
    let mut buffer = BUFFER.lock();
    if buffer.frames.is_empty() {
        return Vec::new();
    }
    let latest = std::mem::take(&mut buffer.frame(depth).entries);
    let unwritten = buffer.frames.iter().rposition(|frame| frame.has_written_earlier).unwrap_or(0);
    let mut all = Frame::default();
    all.absorb(buffer.frames[unwritten..].iter().flat_map(|frame| frame.entries.values().cloned()));
    all.absorb(latest.into_values());
    buffer.frame(depth).has_written_earlier = true;
    all.entries.into_values().collect()
}

/// Ends the savepoint at `depth`.
pub fn end_savepoint(depth: i32, is_kept: bool) {
    let mut buffer = BUFFER.lock();
    let Some(frame) = buffer.frames.pop_if(|frame| frame.depth >= depth).filter(|_| is_kept) else { return };
    let parent = buffer.frame(depth - 1);
    if frame.has_written_earlier {
        *parent = Frame { depth: depth - 1, ..frame };
    } else {
        parent.absorb(frame.entries.into_values());
    }
}

pub fn clear() {
    *BUFFER.lock() = Buffer { frames: Vec::new(), words: 0 };
}

/// Logs this transaction's changes so far, for a fold or a build within it.
pub fn flush() {
    write(take());
}

pub fn write(mut entries: Vec<Entry>) {
    entries.retain(|(_, changes)| !changes.is_empty());
    let Some(log) = (!entries.is_empty()).then(Appender::open).flatten() else { return };
    // Truncations go first: that of one partition must not thin the new rows of another.
    for (target, changes) in entries.iter_mut().filter(|(_, changes)| changes.kept_share == 0.0) {
        let mut truncation = Changes::new(target.keys);
        truncation.truncate(0.0);
        log.append(target.source, &truncation, target.part_rows);
        changes.kept_share = 1.0;
    }
    let chance = chance_to_log(&log);
    for (target, mut changes) in entries.into_iter().filter(|(_, changes)| !changes.is_empty()) {
        if chance < 1.0 {
            if server::draw() >= chance {
                continue;
            }
            changes.scale(1.0 / chance);
        }
        log.append(target.source, &changes, changes.inserted + changes.deleted);
    }
}

/// Below 1 only when nothing folds, which makes the log grow ever more slowly.
fn chance_to_log(log: &Appender) -> f64 {
    static WRITES: AtomicU64 = AtomicU64::new(0);
    static HALVINGS: AtomicU64 = AtomicU64::new(0);
    if WRITES.fetch_add(1, Relaxed).is_multiple_of(WRITES_BETWEEN_LOOKS) {
        HALVINGS.store(((log.backlog() - LONG_BACKLOG) / (LONG_BACKLOG / 10)).clamp(0, 20) as u64, Relaxed);
    }
    0.5f64.powi(HALVINGS.load(Relaxed) as i32)
}
