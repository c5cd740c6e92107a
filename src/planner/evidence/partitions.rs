//! The tables that a base relation reads, after pruning, matched with those that its state knows.
//! A plain table is its own one partition.

use crate::cache::binding::Binding;
use crate::cache::freshness::Freshness;
use crate::cache::{TableState, lookup};
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::rows;
use crate::reason::Reason;
use tkhist_core::bits::Bits;
use tkhist_core::estimate::{Filter, Selection};

/// With fewer sampled rows than this, the partitions' own statistics tell more about a filter.
const TELLING_SAMPLE_ROWS: f64 = 500.0;
/// PostgreSQL's way of sharing rows among partitions counts as much as this many sampled rows.
const HOST_SAY: f64 = 5.0;

struct Leaf<'p> {
    rel: Rel<'p>,
    /// `None` unless the state describes this partition. Else its code, if there are several partitions.
    code: Option<usize>,
    freshness: Freshness,
    /// The pages that it had at the build, if its rows have stayed in place. `None` for a new one.
    built_pages: Option<u32>,
    is_new: bool,
}

pub struct Partitions<'p> {
    top: Rel<'p>,
    leaves: Vec<Leaf<'p>>,
    part_column: Option<usize>,
    /// Of the partitions that the state describes.
    pub freshness: Freshness,
    pub growth: f64,
    /// Keeps the rows of those partitions.
    pub filter: Filter,
    pub is_thinly_sampled: bool,
    rows_per_sample: f64,
}

impl<'p> Partitions<'p> {
    pub fn new(root: Root<'p>, top: Rel<'p>, state: &TableState, binding: &Binding) -> Result<Self, Reason> {
        let table = state.table();
        let leaves: Vec<Leaf> = root.leaves(top).into_iter().map(|rel| Leaf::new(root, rel, state, binding)).collect();
        let described = || leaves.iter().filter(|leaf| leaf.code.is_some());
        let freshness: Freshness = described().map(|leaf| leaf.freshness).sum();
        let others = leaves.iter().filter(|leaf| leaf.code.is_none()).map(|leaf| Freshness::of_new(leaf.freshness.now));
        // A partition that the build found empty, or not at all, takes the keys of its siblings.
        if root.entry(top).has_children && table.rows > 0.0 && leaves.iter().all(|leaf| leaf.is_new) && top.rows() > 1.0
        {
            let (part_column, filter, freshness) = (None, Filter::EVERYTHING, Freshness::of_new(top.rows()));
            let (growth, is_thinly_sampled, rows_per_sample) = (1.0, false, 1.0);
            return Ok(Self {
                top,
                leaves,
                part_column,
                freshness,
                growth,
                filter,
                is_thinly_sampled,
                rows_per_sample,
            });
        }
        if freshness.built == 0.0 {
            return Err(if others.sum::<Freshness>().now > 0.0 && table.rows > 0.0 {
                Reason::Stale
            } else {
                Reason::NothingToAdd
            });
        } else if others.chain([freshness]).sum::<Freshness>().is_too_stale() {
            return Err(Reason::Stale);
        }

        let mut filter = Filter::EVERYTHING;
        let mut share = 1.0;
        if let Some(column) = binding.part_column {
            let mut codes = Bits::none(table.columns[column].codes());
            described().filter_map(|leaf| leaf.code).for_each(|code| codes.insert(code));
            share = table.columns[column].share(table.arrays, &codes);
            if codes.count() + 1 < codes.universe() {
                filter =
                    Filter::Share(freshness.built / (share * table.rows), Box::new(Filter::Codes { column, codes }));
            }
        }
        let sampled = table.sample().map_or(table.rows, |sample| sample.rows() as f64);
        Ok(Self {
            top,
            leaves,
            part_column: binding.part_column,
            freshness,
            growth: freshness.now.max(1.0) / freshness.built,
            filter,
            is_thinly_sampled: share < 0.5 && sampled < table.rows && share * sampled < TELLING_SAMPLE_ROWS,
            rows_per_sample: table.rows / sampled,
        })
    }

    /// PostgreSQL's estimate for the partitions that the state describes.
    pub fn host_rows(&self) -> f64 {
        self.described().map(|leaf| leaf.rel.rows()).sum()
    }

    pub fn are_all_new(&self) -> bool {
        self.described().next().is_none()
    }

    /// Each partition that has grown, with its first new page. `None` if there is none, or if rows
    /// have been moved.
    pub fn new_pages(&self) -> Option<Vec<(Rel<'p>, u32)>> {
        let built = self.described().map(|leaf| Some((leaf.rel, leaf.built_pages?))).collect::<Option<Vec<_>>>()?;
        let grown: Vec<_> = built.into_iter().filter(|&(rel, pages)| rel.pages() > pages).collect();
        (!grown.is_empty()).then_some(grown)
    }

    pub fn describes_all(&self) -> bool {
        self.leaves.iter().all(|leaf| leaf.code.is_some() || leaf.rel.pages() == 0)
    }

    pub fn is_unique_lookup(&self, root: Root<'p>) -> bool {
        self.leaves.iter().all(|leaf| root.is_unique_lookup(leaf.rel))
    }

    /// The rows of each partition and of each parent, the top one last. A parent has the sum of its
    /// children's, and a partition that the state does not describe keeps PostgreSQL's.
    pub fn share_out(&self, root: Root<'p>, selection: &Selection<'_>, is_filtered: bool) -> Vec<(Rel<'p>, f64)> {
        let by_code = self
            .part_column
            .filter(|_| is_filtered && self.leaves.len() > 1)
            .and_then(|column| selection.rows_by_code(column));
        let host_say = HOST_SAY * self.rows_per_sample / self.host_rows();
        let weight = |leaf: &Leaf| match (&by_code, leaf.code) {
            _ if !is_filtered => leaf.freshness.now.max(1.0),
            (Some(rows), Some(code)) => {
                rows[code] * leaf.freshness.now / leaf.freshness.built + host_say * leaf.rel.rows()
            }
            _ => leaf.rel.rows(),
        };
        let unit = selection.rows() / self.described().map(weight).sum::<f64>();
        let mut rows =
            self.leaves.iter().map(|leaf| if leaf.code.is_some() { unit * weight(leaf) } else { leaf.rel.rows() });
        let mut sizes = Vec::with_capacity(self.leaves.len() + 1);
        add_up(root, self.top, &mut rows, &mut sizes);
        sizes
    }

    fn described(&self) -> impl Iterator<Item = &Leaf<'p>> {
        self.leaves.iter().filter(|leaf| leaf.code.is_some())
    }
}

impl<'p> Leaf<'p> {
    fn new(root: Root<'p>, rel: Rel<'p>, state: &TableState, binding: &Binding) -> Self {
        let (id, table, rows) = (root.entry(rel).table, state.table(), rel.tuples().max(0.0));
        let Some((index, activity)) = state.origin().part_index(id).zip(lookup::activity(id)) else {
            return Self { rel, code: None, freshness: Freshness::of_new(rows), built_pages: None, is_new: true };
        };
        let freshness = Freshness::of(&state.origin().parts[index], &activity, (rel.pages(), rows));
        let code = match binding.part_column {
            Some(column) => table.columns[column].code_of_word(table.arrays, index as i64),
            None => Some(0),
        };
        let part = &state.origin().parts[index];
        Self {
            rel,
            code: code.filter(|_| freshness.built > 0.0 && !freshness.is_too_stale()),
            freshness,
            built_pages: (part.activity.file == activity.file).then_some(part.planner_size.0),
            is_new: part.rows == 0.0,
        }
    }
}

/// Takes the leaves' rows in the order of [`Root::leaves`].
fn add_up<'p>(
    root: Root<'p>,
    rel: Rel<'p>,
    leaves: &mut dyn Iterator<Item = f64>,
    sizes: &mut Vec<(Rel<'p>, f64)>,
) -> f64 {
    let rows = if root.entry(rel).has_children {
        root.children(rel).into_iter().map(|child| add_up(root, child, leaves, sizes)).sum()
    } else {
        rows::clamp(leaves.next().unwrap_or(1.0))
    };
    sizes.push((rel, rows));
    rows
}
