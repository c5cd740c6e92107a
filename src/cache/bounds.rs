//! Upper bounds on the rows of a table, and of each value of a column, that take only a look-up.

use super::freshness::Freshness;
use super::lookup;
use super::state::TableState;
use crate::pg::data::cells::{KeyFamily, KeyType};
use crate::pg::optimizer::expression::Constant;
use crate::pg::schema::relation::Relation;
use pgrx::pg_sys::Oid;
use tkhist_core::estimate::Counts;

#[derive(Clone, Copy)]
pub struct Size {
    pub rows: f64,
    /// Those that the state does not know, and that may all have one value.
    pub unseen: f64,
}

pub struct ColumnCounts {
    pub family: KeyFamily,
    pub counts: Counts,
}

/// For a table that the current statement has locked.
pub fn size(table: Oid) -> Option<Size> {
    let planner_size @ (pages, rows) = Relation::of_statement(table)?.planner_size();
    let measure = || {
        let state = open(table)?;
        let (origin, synopsis) = (state.origin(), state.table());
        let freshness =
            Freshness::of(&origin.parts[origin.part_index(table)?], &lookup::activity(table)?, planner_size);
        // A row that was updated in place has kept the values of its indexed columns.
        let added = (freshness.now - freshness.built).max(0.0) + freshness.replaced;
        Some(Size {
            rows: freshness.now,
            unseen: added + synopsis.unread_rows() + origin.tracked_share * freshness.now,
        })
    };
    Some(lookup::size(table, pages, measure).unwrap_or(Size { rows, unseen: rows }))
}

/// `None` if the state does not describe the column. A partition has the counts of its whole table.
pub fn counts(table: Oid, column: i16) -> Option<std::sync::Arc<ColumnCounts>> {
    lookup::counts(table, column, || {
        let state = open(table)?;
        let (binding, synopsis) = (lookup::binding(table, &state)?, state.table());
        let attribute = state.origin().attribute(binding.number_in_root(column)?)?;
        let key_type = KeyType::of_built_in(attribute.type_id.into(), attribute.collation.into())?;
        let counts = match binding.keys.iter().position(|key| key.as_deref() == Some(&[column])) {
            Some(key) => Counts::of_key(synopsis, key, state.open_domain(key).ok()?.domain()),
            None => {
                let index = binding.column(column)?;
                let value =
                    |code| Constant::of_cell(synopsis.columns[index].value(synopsis.arrays, code), &key_type.column);
                Counts::of_column(synopsis, index, |code| value(code).key(&key_type))
            }
        };
        Some(ColumnCounts { family: key_type.family, counts })
    })
}

fn open(table: Oid) -> Option<TableState> {
    TableState::open(lookup::addresses(&[table]).pop()?.ok()?).ok()
}
