//! Gives joins their rows, and lets the cost model see them.
//!
//! It does not read a join's rows. Hash and merge joins cost their output from the selectivity and
//! bucket sizes that each clause remembers, and nested loops from the rows of the inner path, which
//! are those of an average key.

use super::look_ups::Reads;
use super::{Applying, loops};
use crate::pg::data::cells::{KeyFamily, KeyType};
use crate::pg::optimizer::clause::Clause;
use crate::pg::optimizer::expression::{ColumnRef, Expression};
use crate::pg::optimizer::hooks::LoopCosts;
use crate::pg::optimizer::paths::Paths;
use crate::pg::optimizer::query::{Rel, Root};
use crate::pg::optimizer::{costs, rows};
use crate::planner::host::Server;
use crate::planner::trace::{self, Verdict};
use tkhist_estimate::query::{JoinKind, Set};
use tkhist_estimate::{Level, Reason, Source};

/// With fewer rows, counting their keys would take longer than repeating the work for them.
const LEAST_UNIQUE_ROWS: f64 = 200.0;
/// A level counts this many times at most. The smallest joins come first, and have most to gain.
const MOST_COUNTS: usize = 4;

/// A clause between two members of a class.
pub struct KeyClause<'p> {
    clause: Clause<'p>,
    /// The relations of its left and right operand.
    sides: [Set; 2],
    /// The share of each one's rows that its most frequent key has.
    most_frequent: [f64; 2],
}

impl<'p> Applying<'p> {
    /// Gives every clause between two known keys its two-table selectivity, which is all that a search
    /// other than our own gets. Returns whether any join has something to be told.
    pub fn before_search(&mut self) -> bool {
        let Some(estimator) = self.estimator.clone().filter(|_| self.key_clauses.is_none()) else {
            return self.key_clauses.is_some();
        };
        let (server, level) = (&*estimator.server, &mut *estimator.level.borrow_mut());
        if !level.knows_joins() && !self.has_moved_scans() {
            return false;
        }
        let mut all: Vec<Vec<KeyClause>> = server.equalities.iter().map(|_| Vec::new()).collect();
        for pair in level.keyed_pairs() {
            let [a, b] = pair.map(|number| server.rels[number]);
            // PostgreSQL 15 keeps a clause for each direction.
            for clause in [self.root.implied_clauses(a, b), self.root.implied_clauses(b, a)].concat() {
                collect(server, level, clause).into_iter().for_each(|(equality, clause)| all[equality].push(clause));
            }
            set_selectivity(&all, level, pair.map(|number| 1 << number), [a.rows(), b.rows()]);
        }
        for (conditions, selectivity) in level.links() {
            for clause in conditions.iter().filter_map(|&id| server.expression(id).as_clause()) {
                let rels: Vec<Rel> = clause.required().filter_map(|index| self.root.rel(index)).collect();
                let versions =
                    rels.iter().flat_map(|rel| rel.join_clause_versions()).filter(|other| other.is_version_of(clause));
                let reversed = rels
                    .iter()
                    .flat_map(|&a| rels.iter().filter(move |&&b| a != b && clause.is_filter()).map(move |&b| (a, b)));
                let reversed = reversed
                    .flat_map(|(a, b)| self.root.implied_clauses(a, b))
                    .filter(|other| other.equality() == clause.equality());
                versions
                    .chain(reversed)
                    .chain([clause])
                    .for_each(|one| one.set_inner_selectivity(selectivity.powf(1.0 / conditions.len() as f64)));
            }
        }
        self.key_clauses = Some(all);
        true
    }

    /// Called just before the pair's paths are made.
    pub fn before_pair(&mut self, rels @ [left, right]: [Rel<'_>; 2], paths: &Paths) -> Option<LoopCosts> {
        let (root, estimator) = (self.root, self.estimator.as_ref()?);
        let (server, level) = (&*estimator.server, &mut *estimator.level.borrow_mut());
        let mut count = |rel: Rel, by: Expression<'p>| {
            self.counted += usize::from(rel.rows() >= LEAST_UNIQUE_ROWS);
            (rel.rows() >= LEAST_UNIQUE_ROWS && self.counted <= MOST_COUNTS)
                .then(|| level.distinct_in(server.set_of(rel), &server.operand(by)))?
        };
        self.cache_keys.clear();
        for [outer, inner] in [rels, [right, left]] {
            rows::resize_unique(root, inner, |by| if let &[only] = by { count(inner, only) } else { None });
            let parameters = root.rel(inner.index()).into_iter().flat_map(Rel::lateral_values);
            let is_in_outer = |column: &ColumnRef| outer.members().any(|index| index == column.relation);
            self.cache_keys
                .extend(parameters.filter_map(|key| Some((key.column().filter(is_in_outer)?, count(outer, key)?))));
        }
        let sets = rels.map(|rel| server.set_of(rel));
        let is_on_keys = set_selectivity(self.key_clauses.as_ref()?, level, sets, rels.map(Rel::rows));
        Some([([right, left], [sets[1], sets[0]]), (rels, sets)].map(|([outer, inner], sets)| {
            if !paths.for_loops(inner).any(|path| path.is_driven_by(outer)) {
                return Vec::new();
            }
            let per_loop = level.per_loop(sets);
            let reads = Reads::new(level.lowering(sets[0]), is_on_keys && level.is_sure(sets[0]));
            let stops_at_match = level
                .query()
                .special_joins
                .iter()
                .any(|join| matches!(join.kind, JoinKind::Semi | JoinKind::Anti) && join.inner == sets[1]);
            paths
                .for_loops(inner)
                .map(|path| loops::recost(path, outer, per_loop.as_ref(), &reads, stops_at_match))
                .collect()
        }))
    }

    /// PostgreSQL costs a Memoize from the distinct values of its key in the whole table.
    pub fn cache_key(&self, column: ColumnRef) -> Option<f64> {
        self.cache_keys.iter().find(|(known, _)| *known == column).map(|&(_, distinct)| distinct)
    }

    /// Called once the paths of a join's pair exist.
    pub fn on_join(&mut self, join: Rel<'_>, inner: Rel<'_>) {
        if join.is_empty() || join.is_child_join() {
            return;
        }
        let Some(estimator) = &self.estimator else {
            return trace::record(self.root, join, Verdict::declined(Reason::TooManyTables));
        };
        let (server, level) = (&estimator.server, &mut *estimator.level.borrow_mut());
        let sets @ [set, inner] = [join, inner].map(|rel| server.set_of(rel));
        if self.formed.insert(set) {
            trace::record(self.root, join, Verdict::new(estimator, sets, level.join(set, inner)));
        }
        // GEQO forms the same join again and again, each time with PostgreSQL's size.
        if let Some(rows) = level.rows_to_give(set).filter(|&rows| rows.is_finite() && rows::clamp(rows) != join.rows())
        {
            rows::resize(self.root, join, rows);
        }
    }

    /// Called once the joins of a partitioned join's partitions have their paths.
    pub fn on_child_joins(&mut self, join: Rel<'_>) -> Option<()> {
        let estimator = self.estimator.as_ref()?;
        share_among_children(
            self.root,
            join,
            estimator.level.borrow_mut().rows_to_give(estimator.server.set_of(join))?,
        );
        Some(())
    }
}

/// Also tells the clause what a merge join on it reads.
fn collect<'p>(server: &Server<'p>, level: &Level<'p>, clause: Clause<'p>) -> Option<(usize, KeyClause<'p>)> {
    let equality = server.equalities.iter().position(|equality| Some(equality.id) == clause.equality())?;
    let operands = clause.equated()?;
    let [left, right] = operands.map(|operand| server.operand(operand).relation());
    let pair = [left?, right?];
    let has_order = || {
        KeyType::new(operands[0].type_id(), operands[0].collation())
            .is_some_and(|key| !matches!(key.family, KeyFamily::Text | KeyFamily::Hashed(..)))
    };
    let figures = level.key_clause(equality, pair, has_order)?;
    figures.merged.inspect(|shares| clause.set_merge_range(server.root, shares));
    Some((equality, KeyClause { clause, sides: pair.map(|number| 1 << number), most_frequent: figures.most_frequent }))
}

/// For the clauses between two sets that have so many rows. Returns whether a known key joins them.
fn set_selectivity(all: &[Vec<KeyClause>], level: &mut Level, [left, right]: [Set; 2], rows: [f64; 2]) -> bool {
    let Some(join) = level.key_join([left, right]) else { return false };
    let each =
        |share: f64| if join.equalities.len() == 1 { share } else { share.powf(1.0 / join.equalities.len() as f64) };
    let (selectivity, matched_share) = (each(join.selectivity), join.matched_share.map(each));
    let [in_left, in_right] = rows.map(|rows| bucket_share(rows, join.selectivity));
    for key in join.equalities.iter().flat_map(|&equality| &all[equality]) {
        let buckets = match key.sides.map(|side| (side & left != 0, side & right != 0)) {
            [(true, _), (_, true)] => [in_left, in_right],
            [(_, true), (true, _)] => [in_right, in_left],
            _ => continue,
        };
        key.clause.set_selectivity(selectivity);
        matched_share.inspect(|&share| key.clause.set_matched_share(share));
        key.clause.set_hash_buckets(buckets, key.most_frequent);
    }
    true
}

/// Scales the joins of partitions so that they add up to their parent. PostgreSQL's own figures, from each
/// partition's statistics, say how the rows are spread.
fn share_among_children(root: Root<'_>, join: Rel<'_>, rows: f64) {
    let children = join.child_joins();
    let unit = rows / children.iter().map(|child| child.rows()).sum::<f64>();
    for child in children {
        // Its paths were costed for PostgreSQL's rows.
        let (added, costs) = ((rows::clamp(child.rows() * unit) - child.rows()).max(0.0), costs::settings());
        rows::charge(child, added * (costs.cpu_tuple_cost + costs.cpu_operator_cost));
        rows::resize(root, child, child.rows() * unit);
        trace::record(root, child, Verdict::served(Source::Synopsis));
        trace::observe(root, child);
        share_among_children(root, child, child.rows());
    }
}

/// The share of a hash table's rows that the cost model is to charge a probe for.
///
/// It halves this figure, as if a probe stopped at its match, but a probe visits every match.
/// Past the first few, each is a cache miss, which makes a hash join's output about half again as
/// slow as that of a merge join or a memoized nested loop.
fn bucket_share(hashed_rows: f64, selectivity: f64) -> f64 {
    const CACHED_MATCHES: f64 = 8.0;
    const COMPARISONS_PER_MISS: f64 = 3.0;
    let matches = hashed_rows * selectivity;
    2.0 * (matches.max(0.5) + COMPARISONS_PER_MISS * (matches - CACHED_MATCHES).max(0.0)) / hashed_rows.max(1.0)
}
