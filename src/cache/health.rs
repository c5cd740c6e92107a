//! How well a table's state fits the table as it is now.

use super::binding::Binding;
use super::freshness::Freshness;
use crate::pg::schema::relation::Relation;
use crate::store::origin::{Activity, Described};
use pgrx::pg_sys::{self, Oid};

pub struct Health {
    pub freshness: Freshness,
    /// Whether a column that the state describes was dropped or changed.
    pub has_changed_columns: bool,
}

impl Health {
    /// `None` if the table is gone. Never waits: a part that is locked counts as unchanged.
    pub fn of(table: Oid, described: &Described) -> Option<Self> {
        let binding = Binding::new(table, table, described)?;
        let origin = &described.origin;
        let family = crate::build::shape::descendants(table);
        let current = family.iter().map(|&member| {
            let part = origin.part_index(member).map(|index| &origin.parts[index]);
            let relation = Relation::open_briefly(member)
                .filter(|relation| relation.kind() != pg_sys::RELKIND_PARTITIONED_TABLE && relation.is_readable());
            match (part, relation.map(|relation| relation.planner_size()).zip(Activity::current(member))) {
                (Some(part), Some((size, activity))) => Freshness::of(part, &activity, size),
                (Some(part), None) => Freshness { built: part.rows, now: part.rows, ..Freshness::default() },
                (None, Some(((_, rows), _))) => Freshness::of_new(rows.max(0.0)),
                (None, None) => Freshness::default(),
            }
        });
        // Rows that left with their partition count as changed, whatever others arrived.
        let gone =
            origin.parts.iter().filter(|part| family.binary_search_by_key(&part.table, |id| id.to_u32()).is_err());
        let gone: f64 = gone.map(|part| part.rows).sum();
        let mut freshness: Freshness = current.sum();
        freshness.replaced += gone.min((freshness.now - freshness.built).max(0.0));
        freshness.built += gone;
        Some(Self { freshness, has_changed_columns: !binding.is_whole })
    }
}
