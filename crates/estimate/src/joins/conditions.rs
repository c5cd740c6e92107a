//! The share of a join's rows that passes conditions on no key.
//!
//! PostgreSQL judges them by the tables' own rows. So it misses what the filters leave of those, and
//! the rows of NULLs that outer joins add, which are often just what such a condition is for.

use crate::query::{Expression, Form, Set, ids, reads};
use crate::{Belief, Level};
use tkhist_core::bits::ones;
use tkhist_core::synopsis::NULL_CODE;

/// A condition is judged for at most this many combinations of matched and unmatched rows.
const MOST_CASES: usize = 16;
/// The rows of a table that pass may have this many times more or fewer matches than its others.
const WEIGHED_BY_JOIN: f64 = 2.0;

impl Level<'_> {
    /// Also tells whether it is more than PostgreSQL's selectivity.
    pub(crate) fn share(&mut self, conditions: &[Expression], sides: [Set; 2]) -> (Belief, bool) {
        if conditions.is_empty() {
            return (Belief::ONE, false);
        }
        let (set, read) = (sides[0] | sides[1], reads(conditions));
        let joins = self.query.special_joins.iter().zip(&self.joins.specials);
        let joins = joins.filter(|(join, _)| (join.outer | join.inner) & !set == 0);
        let nulling: Vec<_> = joins
            .map(|(_, special)| &special.unmatched)
            .filter(|all| all.iter().any(|(_, side)| side & read != 0))
            .collect();
        let key = (ids(conditions), nulling.iter().flat_map(|all| all.iter()).fold(0, |all, (_, side)| all | side));
        if let Some(&known) = self.joins.shares.get(&key) {
            return known;
        }
        let mut cases = vec![(Belief::ONE, 0)];
        for unmatched in nulling.into_iter().take(MOST_CASES.ilog2() as usize) {
            let matched = unmatched.iter().map(|&(share, _)| share).sum::<Belief>().map(|share| (1.0 - share).max(0.0));
            let ways = || unmatched.iter().copied().chain([(matched, 0)]);
            cases = cases
                .iter()
                .flat_map(|&(share, nulled)| ways().map(move |(part, side)| (share * part, nulled | side)))
                .collect();
        }
        let mut is_ours = cases.len() > 1;
        let of_case = |(share, nulled)| share * self.share_of_all(conditions, nulled, sides, &mut is_ours);
        let share = cases.into_iter().map(of_case).sum::<Belief>().at_most(1.0);
        *self.joins.shares.entry(key).or_insert((share, is_ours))
    }

    /// Among the rows in which the relations of `nulled` are NULL.
    pub(crate) fn share_of_all(
        &mut self,
        conditions: &[Expression],
        nulled: Set,
        sides: [Set; 2],
        is_ours: &mut bool,
    ) -> Belief {
        let (mut share, mut rest) = (Belief::ONE, conditions.to_vec());
        for table in ones(reads(conditions) & !nulled).filter_map(|relation| self.table(relation)) {
            let on_table: Vec<_> =
                rest.extract_if(.., |condition| condition.relation() == Some(table.relation)).collect();
            if !on_table.is_empty() {
                (share, *is_ours) =
                    (share * table.narrowed(&on_table).1 * Belief::within(1.0, WEIGHED_BY_JOIN).borrowed(), true);
            }
        }
        // What is left to PostgreSQL is asked together, so that it sees both ends of a range.
        let mut unknown = Vec::new();
        for condition in rest {
            match self.share_of(&condition, nulled, sides, is_ours) {
                Some(known) => share = share * known,
                None => unknown.push(condition),
            }
        }
        if unknown.is_empty() {
            return share;
        }
        let not_null: Belief = unknown.iter().map(|condition| self.not_null_factor(condition)).product();
        *is_ours |= not_null != Belief::ONE;
        let guess = Belief::guess(self.stock_selectivity(&unknown, sides, false, false));
        // Rows that match on a key may agree in anything else.
        let guess = guess.or_more(self.joins.keys.between(sides).next().is_some().into()).borrowed();
        (share * not_null * guess).at_most(1.0)
    }

    fn share_of(&mut self, condition: &Expression, nulled: Set, sides: [Set; 2], is_ours: &mut bool) -> Option<Belief> {
        let has_nulls = condition.reads & nulled != 0;
        // PostgreSQL copies parts of an OR to the scans, and allows for that only in its figure for the whole.
        let is_divisible = has_nulls || ones(condition.reads).all(|relation| self.scans[relation].table.is_some());
        match &condition.form {
            Form::And(operands) => Some(self.share_of_all(operands, nulled, sides, is_ours)),
            Form::Or(operands) if is_divisible => {
                let branches = operands.chunks(1).map(|branch| self.share_of_all(branch, nulled, sides, is_ours));
                branches.reduce(|a, b| {
                    (a + b).at_most(1.0)
                        * (1.0 - a.best * b.best / (a.best + b.best).max(1e-30)).max(1.0 / (a.best + b.best).max(1.0))
                })
            }
            _ if has_nulls => self.host.passes_nulls(condition.id, nulled).map(|passes| Belief::exactly(passes.into())),
            _ => self.share_by_values(condition),
        }
    }

    /// What PostgreSQL's selectivity is off by, because it takes a filter to leave as many NULLs in an operand as its table has.
    fn not_null_factor(&self, condition: &Expression) -> Belief {
        let Form::Operator { operands, .. } = &condition.form else { return Belief::ONE };
        let of_operand = |operand: &Expression| {
            let column = operand.column()?;
            let table = self.table(column.relation).filter(|table| table.is_filtered() && !table.is_blind)?;
            let (synopsis, index) = (table.synopsis, table.plain().column(column.number)?);
            let nulls = synopsis.columns[index].share_of_range(synopsis.arrays, NULL_CODE..NULL_CODE + 1);
            if nulls <= 0.0 || nulls >= 1.0 {
                return None;
            }
            let passing = self.jtkh.selection(column.relation).rows_by_code(index)?;
            let all: f64 = passing.iter().sum();
            Some(
                Belief::exactly(1.0 - passing[NULL_CODE] / all).or_more(synopsis.weight() / all)
                    * (1.0 / (1.0 - nulls)),
            )
        };
        operands.iter().filter_map(of_operand).product()
    }
}
