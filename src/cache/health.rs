//! How well a table's state fits the table as it is now.

use super::freshness::Freshness;
use super::lookup;
use crate::pg::schema::inheritance;
use crate::pg::schema::relation::Relation;
use crate::store::origin::{Activity, Described, Part};
use pgrx::pg_sys::{self, Oid};

pub struct Health {
    pub freshness: Freshness,
    /// Each member of the table's family.
    pub parts: Vec<(Oid, Freshness)>,
    /// Whether a column or an expression that the state describes was dropped or changed.
    pub has_changed_columns: bool,
    /// Whether a part was locked, and so counts as unchanged.
    pub is_locked: bool,
}

impl Health {
    /// `None` if the table is gone. Never waits.
    pub fn of(table: Oid, described: &Described) -> Option<Self> {
        let binding = lookup::bind(table, table, described)?;
        let origin = &described.origin;
        let mut is_locked = false;
        let of_member = |member: Oid| {
            let relation = Relation::open_briefly(member);
            is_locked |= relation.is_none();
            (member, of_part(relation, origin.part_index(member).map(|index| &origin.parts[index])))
        };
        let parts: Vec<_> = inheritance::family(table).into_iter().map(of_member).collect();
        // Rows that left with their partition count as changed, whatever others arrived.
        let gone =
            origin.parts.iter().filter(|part| parts.binary_search_by_key(&part.table, |(id, _)| id.to_u32()).is_err());
        let gone: f64 = gone.map(|part| part.rows).sum();
        let mut freshness: Freshness = parts.iter().map(|&(_, freshness)| freshness).sum();
        freshness.replaced += gone.min((freshness.now - freshness.built).max(0.0));
        freshness.built += gone;
        let is_whole = binding.is_whole && origin.computed.iter().all(|computed| computed.computation(table).is_some());
        Some(Self { freshness, parts, has_changed_columns: !is_whole, is_locked })
    }
}

fn of_part(relation: Option<Relation>, part: Option<&Part>) -> Freshness {
    let relation =
        relation.filter(|relation| relation.kind() != pg_sys::RELKIND_PARTITIONED_TABLE && relation.is_readable());
    let Some((relation, activity)) =
        relation.and_then(|relation| Activity::current(relation.id()).map(|activity| (relation, activity)))
    else {
        return part.map_or_else(Freshness::default, |part| Freshness {
            built: part.rows,
            now: part.rows,
            ..Freshness::default()
        });
    };
    match part {
        Some(part) if part.rows > 0.0 => Freshness::of(part, &activity, relation.planner_size()),
        // The planner assumes ten pages of a table that was never counted, even of an empty one.
        _ if relation.heap_pages() == Some(0) => Freshness::default(),
        _ if activity.reltuples < 0.0 && activity.inserted > 0 => {
            let before = part.map_or(0, |part| part.activity.inserted - part.activity.deleted);
            Freshness::of_new((activity.inserted - activity.deleted - before).max(0) as f64)
        }
        Some(part) => Freshness::of(part, &activity, relation.planner_size()),
        None => Freshness::of_new(relation.planner_size().1.max(0.0)),
    }
}
