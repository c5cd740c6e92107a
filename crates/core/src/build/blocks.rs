//! Which blocks of a table a sample reads.
//!
//! The table is cut into strata of neighbouring blocks, and two blocks are drawn from each: one for
//! every pass, and one that the first pass holds out. So a table that is stored by key or by time
//! has every stretch of itself in the sample, in due proportion. Where the blocks hold
//! more rows than are wanted, each gives a window of neighbouring rows.

use super::{Draw, Extent, Pass};
use crate::key;
use std::collections::VecDeque;
use std::iter::Peekable;
use std::ops::Range;

/// Even a small partition is read in this many strata, to tell its rows.
const LEAST_STRATA: u32 = 2;

#[derive(Clone, Copy)]
struct Strata {
    seed: u64,
    blocks: u32,
    count: u32,
}

impl Strata {
    fn new(seed: u64, blocks: u32, share: f64) -> Self {
        let count = ((f64::from(blocks) * share / 2.0).ceil() as u32).max(LEAST_STRATA).min(blocks.div_ceil(2));
        Self { seed, blocks, count }
    }

    /// The share of the blocks that are drawn.
    fn block_share(self) -> f64 {
        (2.0 * f64::from(self.count) / f64::from(self.blocks.max(1))).clamp(f64::MIN_POSITIVE, 1.0)
    }

    /// In ascending order.
    fn blocks(self) -> impl Iterator<Item = (u32, Draw)> {
        let start = move |stratum: u32| (u64::from(stratum) * u64::from(self.blocks) / u64::from(self.count)) as u32;
        (0..self.count).flat_map(move |stratum| {
            let (start, length) = (start(stratum), start(stratum + 1) - start(stratum));
            let lot = key::combine(self.seed, stratum.into());
            let counted = lot as u32 % length;
            let held_out = (counted + 1 + (lot >> 32) as u32 % (length - 1).max(1)) % length;
            let block = key::combine(self.seed, (start + held_out).into()) as u32;
            let mut both = [(start + counted, Draw::Counted), (start + held_out, Draw::HeldOut { block })];
            both.sort_by_key(|&(block, _)| block);
            both.into_iter().take(length as usize)
        })
    }
}

/// One pass over a sample's blocks, and over those that hold rows to fetch.
pub struct Visits {
    strata: Strata,
    /// The share of a drawn block's rows that its window holds, and the share that one row is.
    window: f64,
    step: f64,
    drawn: Peekable<Box<dyn Iterator<Item = (u32, Draw)>>>,
    fetched: VecDeque<u32>,
    /// The blocks that were handed out, from the one being read on.
    listed: VecDeque<Visit>,
    /// On drawn blocks, skipped ones too.
    rows: u64,
}

struct Visit {
    block: u32,
    draw: Option<Draw>,
    is_fetched: bool,
    /// Goes round from 0 to 1 over the rows of an average block. The window is at its start.
    phase: f64,
}

impl Visits {
    /// For a table or partition of `blocks`, which hold about `rows_per_block` each.
    pub fn new(seed: u64, blocks: u32, rows_per_block: f64, extent: Extent, pass: Pass, fetched: &[u32]) -> Self {
        let strata = Strata::new(seed, blocks, extent.block_share);
        let (window, step) = (extent.share / strata.block_share(), 1.0 / rows_per_block.max(2.0));
        let holds_out = extent.counted_share < extent.share;
        let drawn = strata.blocks().map(move |(block, draw)| (block, if holds_out { draw } else { Draw::Counted }));
        let drawn: Box<dyn Iterator<Item = _>> =
            Box::new(drawn.filter(move |&(_, draw)| pass != Pass::Count || draw == Draw::Counted));
        let mut fetched = fetched.to_vec();
        fetched.sort_unstable();
        fetched.dedup();
        Self {
            strata,
            window,
            step,
            drawn: drawn.peekable(),
            fetched: fetched.into(),
            listed: VecDeque::new(),
            rows: 0,
        }
    }

    /// The next blocks to read, at most `most`.
    pub fn next_runs(&mut self, most: usize) -> Vec<Range<u32>> {
        let mut runs: Vec<Range<u32>> = Vec::new();
        self.listed.clear();
        while self.listed.len() < most {
            let next = self.drawn.peek().map(|(block, _)| block).into_iter().chain(self.fetched.front()).min();
            let Some(&block) = next else { break };
            let draw = self.drawn.next_if(|&(drawn, _)| drawn == block).map(|(_, draw)| draw);
            let is_fetched = self.fetched.pop_front_if(|fetched| *fetched == block).is_some();
            // The first stratum's windows start at once: a partition that shows no row would pass for empty.
            let is_first = block < self.strata.blocks / self.strata.count.max(1);
            let phase = if is_first {
                0.0
            } else {
                (key::combine(!self.strata.seed, block.into()) >> 11) as f64 / (1u64 << 53) as f64
            };
            self.listed.push_back(Visit { block, draw, is_fetched, phase });
            match runs.last_mut() {
                Some(run) if run.end == block => run.end += 1,
                _ => runs.push(block..block + 1),
            }
        }
        runs
    }

    pub fn is_done(&mut self) -> bool {
        self.drawn.peek().is_none() && self.fetched.is_empty()
    }

    /// For each row of those blocks in turn. `None` for a row to skip.
    #[inline]
    pub fn draw(&mut self, block: u32) -> Option<Draw> {
        while self.listed.front()?.block < block {
            self.listed.pop_front();
        }
        let visit = self.listed.front_mut()?;
        if visit.draw.is_some() {
            self.rows += 1;
            let is_inside = visit.phase < self.window;
            visit.phase += self.step;
            if visit.phase >= 1.0 {
                visit.phase -= 1.0;
            }
            if is_inside {
                return visit.draw;
            }
        }
        visit.is_fetched.then_some(Draw::Fetched)
    }

    /// The rows of all blocks, going by a pass that holds none out.
    pub fn rows(&self) -> f64 {
        self.rows as f64 / self.strata.block_share()
    }
}
