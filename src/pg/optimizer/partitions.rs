//! The children of a relation: partitions, inheritance children and the branches of a UNION ALL.

use super::expression::Expression;
use super::query::{Rel, Root};
use crate::pg::nodes::list;
use pgrx::pg_sys;

impl<'p> Root<'p> {
    fn link(&self, child: Rel) -> Option<&pg_sys::AppendRelInfo> {
        self.rel(child.index())?;
        let links = self.info().append_rel_array;
        // SAFETY: the array is null, or has a link or null for each index.
        unsafe { links.as_ref().and_then(|_| (*links.add(child.index())).as_ref()) }
    }

    pub fn parent_of(self, child: Rel) -> Option<Rel<'p>> {
        self.rel(self.link(child)?.parent_relid as usize)
    }

    /// The table that the query names, of which this relation is a partition or a child, or itself.
    pub fn named_table(self, rel: Rel<'p>) -> Rel<'p> {
        let parent = |&rel: &Rel<'p>| {
            self.parent_of(rel).filter(|&up| self.entry_info(up).rtekind == pg_sys::RTEKind::RTE_RELATION)
        };
        std::iter::successors(Some(rel), parent).last().unwrap_or(rel)
    }

    /// The relation's children that were not pruned.
    pub fn children(self, parent: Rel) -> Vec<Rel<'p>> {
        // SAFETY: a list of `AppendRelInfo`s.
        let links = unsafe { list::refs::<pg_sys::AppendRelInfo>(self.info().append_rel_list) };
        let links = links.filter(|link| link.parent_relid as usize == parent.index());
        links.filter_map(|link| self.rel(link.child_relid as usize)).filter(|child| !child.is_empty()).collect()
    }

    /// The relations that hold its rows, after pruning: itself, unless it has children.
    pub fn leaves(self, rel: Rel<'p>) -> Vec<Rel<'p>> {
        if self.entry(rel).has_children {
            self.children(rel).into_iter().flat_map(|child| self.leaves(child)).collect()
        } else {
            vec![rel]
        }
    }

    /// What a child has for a column of its parent.
    pub fn column_in_child(self, child: Rel, number: i16) -> Option<Expression<'p>> {
        // SAFETY: a list of expressions, with null for a dropped column.
        unsafe {
            let found = list::pointers::<pg_sys::Node>(self.link(child)?.translated_vars)
                .nth(usize::try_from(number - 1).ok()?)?;
            (!found.is_null()).then(|| Expression::new(found))
        }
    }

    /// The number in a partition of a column of the table that the query names.
    pub fn number_in_partition(self, leaf: Rel<'p>, number: i16) -> Option<i16> {
        match self.parent_of(leaf).filter(|_| self.named_table(leaf) != leaf) {
            None => Some(number),
            Some(parent) => {
                Some(self.column_in_child(leaf, self.number_in_partition(parent, number)?)?.column()?.number)
            }
        }
    }

    /// An expression on the table that the query names, as one on its partition.
    pub fn in_partition(self, leaf: Rel<'p>, expression: Expression<'p>) -> Expression<'p> {
        let Some((parent, link)) = self.parent_of(leaf).zip(self.link(leaf)).filter(|_| self.named_table(leaf) != leaf)
        else {
            return expression;
        };
        let (in_parent, mut link) = (self.in_partition(parent, expression), std::ptr::from_ref(link).cast_mut());
        // SAFETY: returns a new expression of this query.
        self.memory().run(|| unsafe {
            Expression::new(pg_sys::adjust_appendrel_attrs(self.pointer(), in_parent.bare(), 1, &mut link))
        })
    }
}
