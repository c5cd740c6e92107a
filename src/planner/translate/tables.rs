//! A table of the query with its state, and the partitions that it reads against those that the state knows.

use crate::cache::binding::Binding;
use crate::cache::freshness::Freshness;
use crate::cache::{TableState, lookup};
use crate::pg::optimizer::query::{Rel, Root};
use crate::planner::host::Sources;
use crate::planner::levels;
use crate::store::Address;
use std::sync::Arc;
use tkhist_estimate::Reason;
use tkhist_estimate::query::{self as plain, Part, StoredKey};

pub struct Table<'p> {
    pub rel: Rel<'p>,
    pub state: &'p TableState,
    pub binding: Arc<Binding>,
    /// After pruning. A plain table is its own one leaf.
    pub leaves: Vec<Leaf<'p>>,
}

pub struct Leaf<'p> {
    pub rel: Rel<'p>,
    /// See [`Part::code`].
    code: Option<usize>,
    freshness: Freshness,
    /// The pages that it had at the build, if its rows have stayed in place.
    built_pages: Option<u32>,
}

impl<'p> Table<'p> {
    pub fn open(sources: &Sources<'p>, rel: Rel<'p>, address: Address) -> Result<Self, Reason> {
        let (root, entry) = (sources.root, sources.root.entry(rel));
        if entry.is_sampled {
            return Err(Reason::TableSample);
        } else if rel.has_false_gate() {
            return Err(Reason::NothingToAdd);
        }
        let state = sources.in_use.table(address)?;
        let binding = lookup::binding(entry.table, state).ok_or(Reason::NoState)?;
        let leaves: Vec<Leaf> =
            root.leaves(rel).into_iter().map(|leaf| Leaf::new(root, leaf, state, &binding)).collect();
        let now =
            |leaf: &Leaf| if leaf.code.is_some() { leaf.freshness } else { Freshness::of_new(leaf.freshness.now) };
        let (all, has_rows) = (leaves.iter().map(now).sum::<Freshness>(), state.table().rows > 0.0);
        // Partitions that the build found empty, or not at all, take the keys of their siblings.
        let are_all_new =
            entry.has_children && has_rows && rel.rows() > 1.0 && leaves.iter().all(|leaf| leaf.freshness.built == 0.0);
        if !are_all_new && (all.built == 0.0 || all.is_too_stale()) {
            return Err(if all.now > 0.0 && has_rows { Reason::Stale } else { Reason::NothingToAdd });
        }
        sources.stake.allow_changes(rel, all.changed_rows());
        Ok(Self { rel, state, binding, leaves })
    }

    pub fn describes_all(&self) -> bool {
        self.leaves.iter().all(|leaf| leaf.code.is_some() || leaf.rel.pages() == 0)
    }

    /// Each partition that has grown, with its first new page. `None` if there is none, or if rows have been moved.
    pub fn new_pages(&self) -> Option<Vec<(Rel<'p>, u32)>> {
        let described = self.leaves.iter().filter(|leaf| leaf.code.is_some());
        let mut built: Vec<_> = described.map(|leaf| Some((leaf.rel, leaf.built_pages?))).collect::<Option<_>>()?;
        built.retain(|&(rel, pages)| rel.pages() > pages);
        (!built.is_empty()).then_some(built)
    }

    pub fn translate(&self, root: Root<'p>, has_probed_filter: bool) -> plain::Table {
        let key = |(key, columns): (usize, &Option<Vec<i16>>)| {
            Some(StoredKey {
                columns: columns.clone()?,
                domain: levels::number_for(root, self.state.domain_address(key)),
            })
        };
        let part = |&Leaf { rel, code, freshness, .. }: &Leaf| Part {
            code,
            built: freshness.built,
            now: freshness.now,
            rewritten: freshness.replaced + freshness.touched,
            stock_rows: rel.rows(),
        };
        plain::Table {
            keys: self.binding.keys.iter().enumerate().map(key).collect(),
            columns: self.binding.columns.clone(),
            parts: self.leaves.iter().map(part).collect(),
            part_column: self.binding.part_column,
            identity: levels::number_for(root, self.state.address),
            tracked_share: self.state.origin().tracked_share,
            has_children: root.entry(self.rel).has_children,
            has_extended_statistics: self.rel.has_extended_statistics(),
            is_unique_lookup: self.leaves.iter().all(|leaf| root.is_unique_lookup(leaf.rel)),
            has_probed_filter,
        }
    }
}

impl<'p> Leaf<'p> {
    fn new(root: Root<'p>, rel: Rel<'p>, state: &TableState, binding: &Binding) -> Self {
        let (id, table, rows) = (root.entry(rel).table, state.table(), rel.tuples().max(0.0));
        let Some((index, activity)) = state.origin().part_index(id).zip(lookup::activity(id)) else {
            return Self { rel, code: None, freshness: Freshness::of_new(rows), built_pages: None };
        };
        let part = &state.origin().parts[index];
        let freshness = Freshness::of(part, &activity, (rel.pages(), rows));
        let code = binding
            .part_column
            .map_or(Some(0), |column| table.columns[column].code_of_word(table.arrays, index as i64));
        Self {
            rel,
            code: code.filter(|_| freshness.built > 0.0 && !freshness.is_too_stale()),
            freshness,
            built_pages: (part.activity.file == activity.file).then_some(part.planner_size.0),
        }
    }
}
