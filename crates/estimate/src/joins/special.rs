//! LEFT, FULL, semi and anti joins. JTKH joins by one key of the condition, and the rest of it thins out the matches.

use super::keys::Link;
use super::measured::NEXT_TO_NONE;
use crate::query::{Expression, ExpressionId, Form, JoinKind, Set, SpecialJoin, reads};
use crate::scans::partitions::Parts;
use crate::{Belief, Level};
use tkhist_core::bits::ones;
use tkhist_core::estimate::Optional;

/// The rows of a key pass a filter together more often than chance, which JTKH only roughly allows for.
const MATCHES_CLUSTER: f64 = 1.3;

pub struct Special<'a> {
    pub conditions: Vec<Expression>,
    pub link: Option<Link<'a>>,
    /// The relations of the inner side that JTKH joins to the link.
    pub tree: Set,
    /// What JTKH's product must still be multiplied by.
    pub beside_key: Belief,
    /// What an outer row becomes, for a set without the link.
    pub per_row: Belief,
    /// What a probe found the matches of an outer row to be off by.
    pub correction: f64,
    /// The filters on its result that it applies itself.
    pub absorbed: Vec<ExpressionId>,
    /// For each side that it can make NULL: the share of its rows in which it does, and that side.
    pub unmatched: Vec<(Belief, Set)>,
    pub is_known: bool,
}

impl<'a> Level<'a> {
    /// Adds the next special join of the query.
    pub(crate) fn add_special(&mut self, (conditions, link): (Vec<Expression>, Option<Link<'a>>)) {
        let (query, position) = (self.query.clone(), self.joins.specials.len());
        let join = query.special_joins[position];
        // An outer side that an earlier join can make NULL has those rows too.
        let widen = |outer: Set, lower: &SpecialJoin| {
            if lower.inner & outer != 0 { outer | lower.outer | lower.inner } else { outer }
        };
        let sides @ [outer, inner] = [query.special_joins[..position].iter().rev().fold(join.outer, widen), join.inner];
        let (outer_size, inner_size) = (self.size(outer), self.size(inner));
        // JTKH cannot join by the key of a relation that an earlier join has left out of its product.
        let link = link.filter(|link| link.outer_relations & outer_size.keyed != 0);
        let absorbed = self.absorbed_filters(join);
        let (mut optional, beside) = self.optional(join.kind, sides, &conditions, link.as_ref(), &absorbed);
        let stays_whole = self.is_none_redundant(&conditions);

        // The matches of an outer row, and the rows that it becomes.
        let (mut matches, mut tree) = (inner_size.belief * beside, 0);
        let mut reversed = None;
        let per_row = if let Some(link) = &link {
            let keys = [link.outer, link.inner];
            tree = self.jtkh.connected(inner_size.keyed, link.inner.relation);
            optional.thinning *= inner_size.belief.best / self.jtkh.rows(tree);
            matches = matches * self.jtkh.doubt_of_pair(keys) * self.jtkh.pair_selectivity(link.domain, keys);
            optional.per_match *= self.growth_of_matches(link.domain, keys, &conditions);
            let set = outer_size.keyed | tree;
            if join.kind == JoinKind::Full {
                let thinning = outer_size.belief.best / outer_size.keyed_rows * beside.best;
                let lone = self.jtkh.rows_with(
                    set,
                    link.domain,
                    [link.inner, link.outer],
                    Optional { thinning, ..Optional::ANTI },
                );
                reversed = Some(lone * inner_size.belief.best / self.jtkh.rows(tree));
            }
            let is_asked = query.conditions.iter().any(|later| {
                later.special_join != Some(position)
                    && later.expression.reads & inner != 0
                    && later.required & !inner != 0
                    && !absorbed.iter().any(|one| one.id == later.expression.id)
            });
            let unmatched = (is_asked && optional.per_match > 0.0)
                .then(|| self.jtkh.rows_with(set, link.domain, keys, Optional { per_match: 0.0, ..optional }));
            self.jtkh.attach(link.domain, keys, optional);
            [Some(self.jtkh.rows(set)), unmatched].map(|rows| rows.unwrap_or(0.0) / outer_size.keyed_rows)
        } else {
            let is_counting = optional.per_match > 0.0 || !stays_whole;
            let share = if is_counting { 1.0 } else { self.stock_selectivity(&conditions, sides, true, false) };
            let none = 1.0 - matches.best.min(share).min(1.0);
            [
                optional.per_match * matches.best + optional.if_any * (1.0 - none) + optional.if_none * none,
                optional.if_none * none,
            ]
        };
        let [rows, unmatched] = per_row;
        let is_filtered = self.jtkh.selection(link.as_ref().map_or(0, |link| link.inner.relation)).is_filtered();
        let matches = if is_filtered { matches * Belief::within(1.0, MATCHES_CLUSTER) } else { matches };
        let mut per_row = believe(rows.max(f64::MIN_POSITIVE), matches, &optional, self.changes(sides));
        if link.is_none() {
            per_row = per_row.borrowed();
        }

        let unmatched = believe(unmatched.max(f64::MIN_POSITIVE), matches, &Optional::ANTI, self.changes(sides));
        let mut nulls = vec![((unmatched * (1.0 / per_row.best)).at_most(1.0), inner)];
        if join.kind == JoinKind::Full {
            let matched = (matches.best * outer_size.belief.best).min(inner_size.belief.best);
            let lone = Belief::exactly(reversed.unwrap_or(inner_size.belief.best - matched) / outer_size.belief.best);
            nulls[0].0 = nulls[0].0 * (per_row.best / (per_row.best + lone.best));
            per_row = per_row + lone;
            nulls.push((lone * (1.0 / per_row.best), outer));
        }
        let is_known = link.is_some() || !absorbed.is_empty() || !stays_whole;
        self.joins.specials.push(Special {
            conditions,
            link,
            tree,
            beside_key: per_row * (1.0 / rows.max(f64::MIN_POSITIVE)),
            per_row,
            correction: 1.0,
            absorbed: crate::query::ids(&absorbed),
            unmatched: if matches!(join.kind, JoinKind::Left | JoinKind::Full) { nulls } else { Vec::new() },
            is_known,
        });
        self.joins.sizes.retain(|set, _| set & inner == 0 || set & !inner == 0);
        self.measure_special(position, matches);
    }

    /// The filters on the inner side of a LEFT join alone. JTKH can then tell which keys they leave, as for an anti join.
    fn absorbed_filters(&self, join: SpecialJoin) -> Vec<Expression> {
        let filters =
            self.query.conditions.iter().filter(|one| join.kind == JoinKind::Left && one.special_join.is_none());
        let filters =
            filters.filter(|one| one.required == join.outer | join.inner && one.expression.reads & !join.inner == 0);
        filters.map(|one| one.expression.clone()).collect()
    }

    /// With a constant for a column on both sides, both are filtered to it, and its condition passes all their rows.
    fn is_redundant(&self, condition: &Expression) -> bool {
        condition.equated().is_some_and(|operands| operands.iter().all(|operand| self.query.is_fixed(operand)))
    }

    fn is_none_redundant(&self, conditions: &[Expression]) -> bool {
        !conditions.iter().any(|condition| self.is_redundant(condition))
    }

    /// What an outer row becomes, and the share of the matches on the key that passes the other conditions.
    fn optional(
        &mut self,
        kind: JoinKind,
        sides @ [outer, inner]: [Set; 2],
        conditions: &[Expression],
        link: Option<&Link<'a>>,
        absorbed: &[Expression],
    ) -> (Optional, Belief) {
        let base = match kind {
            JoinKind::Semi => Optional::SEMI,
            // Next to no row is left rather than none, which larger joins could not be scaled from.
            JoinKind::Anti => {
                Optional { if_any: NEXT_TO_NONE / self.size(outer).belief.best.max(1.0), ..Optional::ANTI }
            }
            _ => Optional::LEFT,
        };
        let [if_matched, if_unmatched] =
            [0, inner].map(|nulled| self.share_of_all(absorbed, nulled, sides, &mut false).best);
        let (per_match, if_none) = (base.per_match * if_matched, base.if_none * if_unmatched);
        let is_beside =
            |one: &&Expression| !self.is_redundant(one) && link.is_none_or(|link| !link.conditions.contains(&one.id));
        let mut others: Vec<Expression> = conditions.iter().filter(is_beside).cloned().collect();
        let Some(link) = link else {
            return (Optional { per_match, if_none, ..base }, self.share(&others, sides).0);
        };

        // An outer row that fails its own part of the condition has no match, whatever its key.
        let on_outer: Vec<_> = others.extract_if(.., |condition| condition.reads & !outer == 0).collect();
        let (passing, on_both) = (self.share(&on_outer, sides).0, self.share(&others, sides).0);
        let keys = [link.outer, link.inner];
        let table =
            self.table(link.outer.relation).filter(|table| reads(&on_outer) == 1 << table.relation && !table.is_blind);
        // Those rows may have more matches than the others, or fewer.
        let weight = table.filter(|table| link.outer.key < table.synopsis.keys.len()).map_or(1.0, |table| {
            let whole = self.jtkh.pair_selectivity(link.domain, keys).max(f64::MIN_POSITIVE);
            self.jtkh.selectivity_of(link.domain, &table.narrowed(&on_outer).0, keys) / whole
        });
        let of_matches = (passing * weight).at_most(1.0);
        let optional = Optional {
            per_match: per_match * of_matches.best,
            if_any: base.if_any * passing.best + if_none * (1.0 - passing.best),
            if_none,
            thinning: on_both.best,
            compares_rows: others.iter().any(|condition| self.compares_rows(condition)),
            unmatched_share: self.share_of_new_keys(link),
        };
        (optional, on_both * of_matches.doubt())
    }

    /// Whether the condition orders two rows of one table, or tells them apart, by a column.
    fn compares_rows(&self, condition: &Expression) -> bool {
        let side = |operand: &Expression| {
            let column = operand.column()?;
            Some((self.query.table(column.relation)?.identity, column.number))
        };
        match &condition.form {
            Form::Operator { operands, is_equality: false } => {
                side(&operands[0]).is_some() && side(&operands[0]) == side(&operands[1])
            }
            Form::And(operands) | Form::Or(operands) => operands.iter().any(|operand| self.compares_rows(operand)),
            _ => false,
        }
    }

    /// The share of a referenced table's rows that it gained beyond the growth of its referring table.
    fn share_of_new_keys(&self, link: &Link<'a>) -> f64 {
        let [outer, inner] =
            [link.outer, link.inner].map(|key| self.table(key.relation).map_or(1.0, |table| table.parts.growth));
        if self.jtkh.top_k(link.outer).is_unique { (1.0 - inner.max(1.0) / outer).max(0.0) } else { 0.0 }
    }

    /// The share of the inner side that was removed, and that of either side that changed at all.
    fn changes(&self, [outer, inner]: [Set; 2]) -> [f64; 2] {
        let most = |set: Set, share: fn(&Parts) -> f64| {
            ones(set).filter_map(|relation| self.table(relation)).map(|table| share(&table.parts)).fold(0.0, f64::max)
        };
        [most(inner, |parts| 1.0 - parts.growth), most(outer | inner, Parts::changed_share)]
    }
}

/// The doubt about the `rows` that an outer row becomes, from that about its matches. The rows that were
/// removed may have been anyone's matches, and any that changed may have lost or gained its only one.
fn believe(rows: f64, matches: Belief, optional: &Optional, changes: [f64; 2]) -> Belief {
    let Optional { per_match, if_any, if_none, .. } = *optional;
    let with_matches = |times: f64| {
        if per_match > 0.0 || if_any == if_none {
            return (rows + per_match * matches.best * (times - 1.0)).max(rows * times.min(1.0)).max(if_none.min(rows));
        }
        let none = ((rows - if_any) / (if_none - if_any)).clamp(1e-9, 1.0).powf(times);
        if_any + (if_none - if_any) * none
    };
    let [removed, changed] = if per_match > 0.0 { [0.0; 2] } else { changes };
    let believed = matches.doubt().map(|times| if times == 1.0 { rows } else { with_matches(times) });
    believed.or_more(changed * (1.0 - rows)) * Belief::between(1.0 - removed / rows, 1.0, 1.0)
}
