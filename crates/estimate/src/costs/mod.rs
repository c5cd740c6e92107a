//! What the cost model needs to know beside the rows of each relation.

mod startup;

pub use startup::Startup;

use crate::Level;
use crate::joins::keys::Class;
use crate::query::{ExpressionId, Set};
use std::ops::Range;
use tkhist_core::bits::ones;

/// With fewer of the other side's keys, a merge join may stop early enough to matter.
const LEAST_COVERAGE: f64 = 0.4;

/// The equalities that JTKH joins two sets by.
pub struct KeyJoin {
    pub equalities: Vec<usize>,
    /// Of all of them together.
    pub selectivity: f64,
    /// If one side is a relation that the other refers to: the share of the other's rows that has a match.
    pub matched_share: Option<f64>,
}

/// What a clause between two members of a class is costed by.
pub struct KeyClause {
    /// The share of each one's rows that its most frequent key has.
    pub most_frequent: [f64; 2],
    /// Where a merge join starts and stops in each, as shares of its rows.
    pub merged: Option<[Range<f64>; 2]>,
}

/// What one loop over the inner side of a nested loop meets.
pub struct PerLoop {
    pub rows: f64,
    /// The rows that are fetched before the inner side's filter, and those of an average key.
    pub fetches: Option<[f64; 2]>,
    /// The join clauses that a path must apply for these figures to hold.
    pub clauses: usize,
    /// Whether the figures are sure enough to make a loop look cheaper.
    pub may_lower: bool,
}

impl Level<'_> {
    /// Whether any join is known by more than PostgreSQL's selectivities.
    pub fn knows_joins(&mut self) -> bool {
        self.rows_to_give(self.query.everything()).is_some() || !self.joins.keys.classes.is_empty()
    }

    /// The pairs of relations that JTKH joins by an inner join.
    pub fn keyed_pairs(&mut self) -> Vec<[usize; 2]> {
        self.prepare_joins();
        let pairs = (0..self.scans.len()).flat_map(|b| (0..b).map(move |a| [a, b]));
        pairs.filter(|pair| self.joins.keys.between(pair.map(|one| 1 << one)).next().is_some()).collect()
    }

    /// `has_order` says that the keys have the order of their values.
    pub fn key_clause(&self, equality: usize, pair: [usize; 2], has_order: impl FnOnce() -> bool) -> Option<KeyClause> {
        let mut classes = self.joins.keys.between(pair.map(|one| 1 << one));
        let &Class { number: class, domain, .. } = classes.find(|class| class.equalities.contains(&equality))?;
        let keys = [self.jtkh.key_in(class, pair[0])?, self.jtkh.key_in(class, pair[1])?];
        // Hashes have no order, so only a side that has most keys is sure to span them.
        let is_known = self.jtkh.key_coverage(class, pair) > LEAST_COVERAGE || has_order();
        Some(KeyClause {
            most_frequent: keys.map(|key| self.jtkh.largest_key_share(domain, key)),
            merged: self.jtkh.overlap(class, pair).filter(|_| is_known),
        })
    }

    /// The conditions of each special join that equate its key, with their selectivity as an inner join.
    pub fn links(&mut self) -> Vec<(Vec<ExpressionId>, f64)> {
        self.prepare_joins();
        let links = self.joins.specials.iter().flat_map(|special| &special.link);
        links
            .map(|link| (link.conditions.clone(), self.jtkh.pair_selectivity(link.domain, [link.outer, link.inner])))
            .collect()
    }

    /// The special join that joining the two sets completes.
    fn completed_by(&self, sides: [Set; 2]) -> Option<usize> {
        let is_split = |inner: Set| sides.iter().any(|&side| inner & !side == 0 && side & !inner == 0);
        self.outermost_specials(sides[0] | sides[1])
            .into_iter()
            .find(|&join| is_split(self.query.special_joins[join].inner))
    }

    /// The share of the two sets' product that their inner join keeps, as the rows that were handed out have it.
    fn selectivity(&mut self, [left, right]: [Set; 2]) -> f64 {
        let [joined, left, right] = [left | right, left, right].map(|set| {
            // A figure under one row was handed out as one, and a ratio needs it as it is.
            let best = self.size(set).belief.best;
            best * self.rows(set) / best.max(1.0)
        });
        (joined / left / right).min(1.0)
    }

    pub fn key_join(&mut self, sides @ [left, right]: [Set; 2]) -> Option<KeyJoin> {
        let mut equalities: Vec<usize> =
            self.joins.keys.between(sides).flat_map(|class| class.equalities.iter().copied()).collect();
        equalities.first()?;
        equalities.sort_unstable();
        equalities.dedup();
        let selectivity = if self.joins.keys.join_everything || self.conditions_between(sides, false).is_empty() {
            self.selectivity(sides)
        } else {
            let [joined, left, right] = [left | right, left, right]
                .map(|set| self.size(set).keyed_rows * self.joins.key_corrections.of(set).best);
            joined / left / right
        };
        let referenced = [[left, right], [right, left]].into_iter().filter(|[_, to]| to.is_power_of_two());
        let referenced = referenced
            .map(|[from, to]| (from, to.trailing_zeros() as usize))
            .filter(|&(from, to)| self.is_referenced(from, to));
        let matched_share = referenced.map(|(_, to)| selectivity * self.scan(to).rows).reduce(f64::min);
        Some(KeyJoin { equalities, selectivity, matched_share })
    }

    /// `None` if PostgreSQL's figures for an average key are as good.
    pub fn per_loop(&mut self, sides @ [outer, inner]: [Set; 2]) -> Option<PerLoop> {
        let inner_rows = self.rows(inner);
        if let Some(join) = self.completed_by(sides) {
            let (special, is_probed) = (&self.joins.specials[join], self.joins.probed.contains(&(outer | inner)));
            let link = special.link.as_ref()?;
            let selectivity = self.jtkh.pair_selectivity(link.domain, [link.outer, link.inner]);
            // Other joins of the outer side may leave keys with more rows than its table's have.
            let may_lower = outer.is_power_of_two();
            let rows = inner_rows * selectivity * if is_probed { special.correction } else { 1.0 };
            return Some(PerLoop { rows, fetches: None, clauses: link.conditions.len(), may_lower });
        }
        let is_probed =
            self.joins.probed.iter().any(|&set| set & !(outer | inner) == 0 && set & outer != 0 && set & inner != 0);
        let (on_keys, loose) =
            (self.key_join(sides), if is_probed { self.conditions_between(sides, false).len() } else { 0 });
        let clauses = on_keys.as_ref().map_or(0, |join| join.equalities.len()) + loose;
        let rows = inner_rows * if is_probed { self.selectivity(sides) } else { on_keys.as_ref()?.selectivity };
        let fetches = (on_keys.is_some() && inner.is_power_of_two()).then(|| {
            let (relation, outer) = (inner.trailing_zeros() as usize, self.size(outer));
            let average = self.jtkh.average_matches(outer.keyed, relation)?;
            // Without a filter, the rows are those fetched.
            let is_all = self.query.relations[relation].filters.is_empty() && loose == 0;
            Some([
                if is_all { rows } else { self.jtkh.unfiltered_matches(outer.keyed, relation)? / outer.keyed_rows },
                average,
            ])
        });
        Some(PerLoop { rows, fetches: fetches.flatten(), clauses, may_lower: true })
    }

    /// About how many times higher PostgreSQL alone would have estimated the set. It takes all keys to be
    /// alike, which is quicker than asking.
    pub fn lowering(&mut self, set: Set) -> f64 {
        let (size, rows) = (self.size(set), self.rows(set));
        let required =
            self.outermost_specials(set).iter().fold(set, |rest, &join| rest & !self.query.special_joins[join].inner);
        let stock: f64 = ones(required)
            .map(|one| self.table(one).map_or(self.scan(one).rows, |table| table.stock.max(1.0)))
            .product();
        let corrected = self.joins.corrections.of(required).best * rows / size.belief.best.max(1.0);
        stock * self.jtkh.uniform_selectivity(required) / (self.size(required).keyed_rows * corrected)
    }

    /// Whether the rows of the set are known well.
    pub fn is_sure(&mut self, set: Set) -> bool {
        !self.size(set).belief.is_wide()
    }
}
