//! What a table's indexes can be searched by.

use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::index::{Index, IndexKey};
use crate::pg::optimizer::query::Rel;
use pgrx::pg_sys::{BTREE_AM_OID, GIN_AM_OID, GIST_AM_OID, HASH_AM_OID, SPGIST_AM_OID};

impl Rel<'_> {
    /// Whether some index has a column that a filter reads.
    pub fn has_index_for_filters(self) -> bool {
        let filtered: Vec<i16> =
            self.filters().into_iter().flat_map(|filter| filter.columns_of(self.index())).collect();
        let is_filtered = |index: Index, column| {
            index.expression(column).columns_of(self.index()).iter().any(|number| filtered.contains(number))
        };
        self.indexes().any(|index| (0..index.columns()).any(|column| is_filtered(index, column)))
    }
}

impl Index<'_> {
    /// Whether it exists, points to single rows, and has a search that ends within about so many pages.
    pub fn can_be_probed(self, pages: u32) -> bool {
        match self.method() {
            _ if self.is_hypothetical() => false,
            BTREE_AM_OID | GIN_AM_OID | GIST_AM_OID => true,
            // These may read all their pages before they return a row.
            SPGIST_AM_OID | HASH_AM_OID => self.pages() <= pages,
            _ => false,
        }
    }

    /// The keys that bound one stretch of a B-tree: equalities on its first columns, and any others
    /// on the next. Other kinds of index take all keys. Each comes with the position of its condition.
    pub fn bounds(
        self,
        conditions: &[Expression],
        is_usable: impl Fn(usize, &IndexKey) -> bool,
    ) -> Vec<(usize, IndexKey)> {
        let mut bounds = Vec::new();
        for column in 0..self.columns() {
            let keys =
                conditions.iter().enumerate().filter_map(|(i, &condition)| Some((i, self.key(column, condition)?)));
            let before = bounds.len();
            bounds.extend(keys.filter(|(i, key)| is_usable(*i, key)));
            if self.is_btree() && !bounds[before..].iter().any(|(_, key)| key.is_equality) {
                break;
            }
        }
        bounds
    }
}
