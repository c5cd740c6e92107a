//! The keys that have the largest shares of a query level's join.

use crate::pg::data::text;
use crate::pg::nodes::list;
use crate::pg::schema::{catalog, role};
use crate::planner::Planning;
use crate::planner::scans::Covered;
use pgrx::pg_sys::{self, Oid};
use tkhist_core::estimate::{Port, RelationSet};
use tkhist_core::key;
use tkhist_core::synopsis::Domain;

pub struct DominantKey {
    /// The columns that are joined, as SQL would equate them.
    pub columns: String,
    pub key: String,
    pub share: f64,
    pub rows: f64,
}

/// The keys in no order, or a table whose stored values the current role may not see.
pub type Outcome = Result<Vec<DominantKey>, Oid>;

/// `rows` are those of the level's whole join.
pub(super) fn find(planning: &mut Planning, rows: f64) -> Outcome {
    let classes = planning.estimator.classes().count();
    if classes == 0 {
        return Ok(Vec::new());
    }
    let all_ports: Vec<Port> = (0..classes).flat_map(|class| planning.estimator.ports(class)).collect();
    for (relation, covered) in planning.covered.iter().enumerate() {
        require_visible(planning, covered, all_ports.iter().filter(|port| port.relation == relation))?;
    }

    let everything = (0..planning.covered.len()).fold(0, |set: RelationSet, relation| set | 1 << relation);
    let mut found = Vec::new();
    for class in 0..classes {
        let ports: Vec<Port> = planning.estimator.ports(class).collect();
        let Some((domain, _, shares)) = planning.estimator.shares_by_slot(everything, class) else { continue };
        let table = |port: &Port| planning.covered[port.relation].state.table();
        // A build from a block sample credits a unique column with keys that only others hold, so
        // a column that repeats must vouch for each key, if only from the far side of an outer join.
        let domain_of = |port: &Port| planning.covered[port.relation].state.domain_address(port.key);
        let witnesses: Vec<&Port> = all_ports
            .iter()
            .filter(|port| domain_of(port) == domain_of(&ports[0]) && !table(port).keys[port.key].is_unique)
            .collect();
        let columns = ports.iter().map(|&port| port_name(planning, port)).collect::<Vec<_>>().join(" = ");
        let holds = |port: &Port, slot: usize| table(port).distinct(port.key)[slot] > 0.0;
        let is_held = |&slot: &usize| {
            ports.iter().all(|port| holds(port, slot)) && witnesses.iter().any(|port| holds(port, slot))
        };
        let slots = domain.dominant_slots().filter(|&slot| shares[slot] > 0.0).filter(is_held);
        found.extend(slots.filter_map(|slot| {
            let share = shares[slot];
            Some(DominantKey { columns: columns.clone(), key: key_text(domain, slot)?, share, rows: share * rows })
        }));
    }
    Ok(found)
}

/// How a dominant key prints.
pub fn key_text(domain: Domain<'_>, slot: usize) -> Option<String> {
    domain.label_of(slot).map(text::decode).or_else(|| domain.key_of(slot).map(|key| key::to_ordinal(key).to_string()))
}

/// A key's share tells of the filtered columns as well as the joined ones.
fn require_visible<'p>(
    planning: &Planning,
    covered: &Covered,
    ports: impl Iterator<Item = &'p Port>,
) -> Result<(), Oid> {
    let (origin, table) = (covered.state.origin(), Oid::from(covered.state.address.object));
    let mut numbers: Vec<i16> = ports.flat_map(|port| origin.keys[port.key].iter().copied()).collect();
    for number in tested_columns(covered) {
        match number {
            0 => numbers.extend(origin.attributes.iter().map(|attribute| attribute.number)),
            _ => numbers.extend(covered.binding.number_in_root(number)),
        }
    }
    let is_visible =
        planning.root.entry(covered.rel).securityQuals.is_null() && role::may_read_all_rows(table, numbers);
    if is_visible { Ok(()) } else { Err(table) }
}

/// The relation's columns in its filters and other conditions; 0 for its whole row.
fn tested_columns(covered: &Covered) -> Vec<i16> {
    let rel = covered.rel;
    let conditions =
        rel.filters().into_iter().chain(rel.other_join_clauses().into_iter().map(|clause| clause.expression()));
    let mut columns = std::ptr::null_mut();
    // SAFETY: expressions of the query that is being planned.
    unsafe {
        conditions.for_each(|condition| pg_sys::pull_varattnos(condition.bare(), rel.index() as _, &mut columns));
        list::members(columns)
            .map(|member| (member as i32 + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16)
            .collect()
    }
}

fn port_name(planning: &Planning, port: Port) -> String {
    let covered = &planning.covered[port.relation];
    let entry = planning.root.entry(covered.rel);
    // SAFETY: a relation has an alias, with a name.
    let alias = text::quote(&unsafe { text::from_c((*entry.eref).aliasname) }.unwrap_or_default());
    let numbers = covered.binding.keys[port.key].iter().flatten();
    let names = numbers.filter_map(|&number| catalog::column_name(entry.relid, number));
    match &names.map(|name| format!("{alias}.{}", text::quote(&name))).collect::<Vec<_>>()[..] {
        [only] => only.clone(),
        several => format!("({})", several.join(", ")),
    }
}
