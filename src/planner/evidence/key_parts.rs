//! The keys of a table, in the terms of the query.

use super::tables::Table;
use crate::pg::data::text;
use crate::pg::optimizer::expression::Expression;
use crate::pg::optimizer::query::Root;

impl Table {
    /// The key that is just this column.
    pub fn key_on(&self, number: i16) -> Option<usize> {
        self.binding.keys.iter().position(|key| key.as_deref() == Some(&[number]))
    }

    pub fn is_unique(&self, key: usize) -> bool {
        self.state.table().keys[key].is_unique
    }

    /// What a key of one part is made from.
    pub fn key_part(&self, root: Root, key: usize) -> Option<Expression> {
        let &[number] = self.binding.keys[key].as_deref()? else { return None };
        Some(root.column(self.rel, number))
    }

    /// The key as SQL would write it.
    pub fn key_name(&self, root: Root, key: usize) -> String {
        let alias = text::quote(&root.alias(self.rel));
        let names = self.binding.keys[key].iter().flatten().filter_map(|&number| root.column_name(self.rel, number));
        match &names.map(|name| format!("{alias}.{}", text::quote(&name))).collect::<Vec<_>>()[..] {
            [only] => only.clone(),
            several => format!("({})", several.join(", ")),
        }
    }
}
