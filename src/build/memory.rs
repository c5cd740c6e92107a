//! Frees what the values of rows expand into, before it adds up.

use crate::pg::process::memory::Scratch;

const MOST_BYTES: usize = 1 << 20;
/// Rows between two checks for a cancel.
const MOST_ROWS: usize = 256;

pub struct RowMemory {
    scratch: Scratch,
    rows: usize,
}

impl RowMemory {
    pub fn new() -> Self {
        Self { scratch: Scratch::new(), rows: 0 }
    }

    /// Runs the work on one row.
    #[inline]
    pub fn run<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let result = self.scratch.run(work);
        self.rows += 1;
        if self.rows == MOST_ROWS || self.scratch.bytes() > MOST_BYTES {
            self.rows = 0;
            self.scratch.clear();
            pgrx::check_for_interrupts!();
        }
        result
    }
}
