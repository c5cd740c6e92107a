//! The blobs that a session found damaged, for the status and the worker, which read none whole.

use crate::pg::process::shared::Integers;
use crate::store::layout_id::LayoutId;
use std::sync::atomic::Ordering::Relaxed;

/// Past this many, a new one takes the place of another.
const MOST_BLOBS: usize = 256;

static STAMPS: Integers<MOST_BLOBS> = Integers::new(c"tkhist damage");

pub fn request() {
    STAMPS.request();
}

pub fn note(stamp: i64) {
    let all = STAMPS.all();
    if !is_noted(stamp) && !all.iter().any(|place| place.compare_exchange(0, stamp, Relaxed, Relaxed).is_ok()) {
        all[stamp as usize % MOST_BLOBS].store(stamp, Relaxed);
    }
}

pub fn is_noted(stamp: i64) -> bool {
    noted().any(|damaged| damaged == stamp)
}

pub fn noted() -> impl Iterator<Item = i64> {
    STAMPS.all().iter().map(|place| place.load(Relaxed)).take_while(|&stamp| stamp != 0)
}

/// Whether the layout is there, and not known to be damaged.
pub fn is_sound(layout: LayoutId) -> bool {
    layout.version().is_some_and(|(stamp, _)| !is_noted(stamp))
}
