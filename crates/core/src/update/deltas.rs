//! How many rows each key of a domain gained or lost in each of its columns.

use super::Changes;
use crate::key::Key;
use crate::synopsis::{NULL_SLOT, Table};
use hashbrown::HashMap;

/// One column of a domain.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub table: Table<'a>,
    pub key: usize,
    pub changes: &'a Changes,
}

impl Member<'_> {
    pub fn is_unique(&self) -> bool {
        self.table.keys[self.key].is_unique
    }

    /// The member that lists the domain's keys: the largest unique column.
    pub fn referenced(members: &[Self]) -> Option<usize> {
        let rows = |&i: &usize| {
            let Self { table, key, changes } = members[i];
            changes.rows_after(table.rows - f64::from(table.counts(key)[NULL_SLOT])) as u64
        };
        (0..members.len()).filter(|&i| members[i].is_unique()).max_by_key(rows)
    }
}

pub struct Deltas {
    columns: usize,
    /// In the order of their first change. A key's position is its entry.
    pub keys: Vec<Key>,
    pub entries: HashMap<Key, u32>,
    rows: Vec<f32>,
    /// For each column, the rows whose key is NULL.
    pub nulls: Vec<f32>,
}

impl Deltas {
    pub fn new(members: &[Member<'_>], check_cancel: &dyn Fn()) -> Self {
        let columns = members.len();
        let (mut keys, mut entries, mut rows) = (Vec::new(), HashMap::new(), Vec::new());
        let mut nulls = Vec::new();
        for (column, member) in members.iter().enumerate() {
            check_cancel();
            let mut null_rows = 0.0;
            for row in member.changes.rows() {
                let Some(key) = row.key(member.key) else {
                    null_rows += f64::from(row.weight());
                    continue;
                };
                let entry = *entries.entry(key).or_insert_with(|| {
                    keys.push(key);
                    rows.resize(rows.len() + columns, 0.0);
                    keys.len() as u32 - 1
                });
                rows[entry as usize * columns + column] += row.weight();
            }
            nulls.push(null_rows as f32);
        }
        Self { columns, keys, entries, rows, nulls }
    }

    pub fn of(&self, entry: usize) -> &[f32] {
        &self.rows[entry * self.columns..][..self.columns]
    }

    pub fn of_mut(&mut self, entry: usize) -> &mut [f32] {
        &mut self.rows[entry * self.columns..][..self.columns]
    }
}
