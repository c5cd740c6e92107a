//! What follows from the statistics that ANALYZE has stored.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Root;
use crate::pg::schema::relation::Writer;

/// ANALYZE lists a value unless it is too rare for its count in the sample to be trusted.
const LEAST_TRUSTED: f64 = 25.0 / 30_000.0;
/// Only a list of this many common values may have been cut short.
const FULL_LIST: usize = 100;

#[derive(Clone, Copy)]
pub struct Statistics {
    /// `None` if PostgreSQL would only guess.
    pub distinct: Option<f64>,
    /// The share of the most common value, and the most that an unlisted one may have.
    pub largest_share: f64,
    pub unlisted_share: f64,
    /// The ANALYZE that stored them.
    pub writer: Option<Writer>,
}

impl Root<'_> {
    pub fn statistics(self, expression: Expression) -> Statistics {
        self.with_statistics(expression, |analyzed| {
            let mut shares = analyzed.common_shares.iter().map(|&share| f64::from(share));
            let last = shares.clone().next_back().unwrap_or(LEAST_TRUSTED);
            Statistics {
                distinct: (!analyzed.is_default).then_some(analyzed.distinct),
                unlisted_share: if shares.len() >= FULL_LIST { last } else { last.min(LEAST_TRUSTED) },
                largest_share: shares.next().unwrap_or(1.0 / analyzed.distinct),
                writer: analyzed.writer,
            }
        })
    }
}
