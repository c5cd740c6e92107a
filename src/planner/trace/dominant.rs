//! The keys that have the largest shares of a query level's join.

use crate::pg::data::text;
use crate::pg::schema::role;
use crate::planner::estimate::model::Model;
use crate::planner::evidence::tables::Table;
use crate::planner::read;
use pgrx::pg_sys::Oid;
use tkhist_core::estimate::JoinKey;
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
pub(super) fn find(model: &mut Model, rows: f64) -> Outcome {
    let classes = model.estimator.classes().count();
    if classes == 0 {
        return Ok(Vec::new());
    }
    let all_keys: Vec<JoinKey> = (0..classes).flat_map(|class| model.estimator.join_keys(class)).collect();
    for (relation, own) in model.tables.iter().enumerate() {
        require_visible(model, own, all_keys.iter().filter(|join_key| join_key.relation == relation))?;
    }

    let everything = read::covered(model.query.everything());
    let mut found = Vec::new();
    for class in 0..classes {
        let join_keys: Vec<JoinKey> = model.estimator.join_keys(class).collect();
        let Some((domain, _, shares)) = model.estimator.shares_by_slot(everything, class) else { continue };
        let table = |join_key: &JoinKey| model.tables[join_key.relation].state.table();
        // A build from a block sample credits a unique column with keys that only others hold, so
        // a column that repeats must vouch for each key, if only from the far side of an outer join.
        let domain_of = |join_key: &JoinKey| model.tables[join_key.relation].state.domain_address(join_key.key);
        let witnesses: Vec<&JoinKey> = all_keys
            .iter()
            .filter(|join_key| domain_of(join_key) == domain_of(&join_keys[0]) && !model.is_unique(**join_key))
            .collect();
        let columns = join_keys
            .iter()
            .map(|&join_key| model.tables[join_key.relation].key_name(model.root, join_key.key))
            .collect::<Vec<_>>()
            .join(" = ");
        let holds = |join_key: &JoinKey, slot: usize| table(join_key).distinct(join_key.key)[slot] > 0.0;
        let is_held = |&slot: &usize| {
            join_keys.iter().all(|join_key| holds(join_key, slot))
                && witnesses.iter().any(|join_key| holds(join_key, slot))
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
fn require_visible<'k>(model: &Model, own: &Table, join_keys: impl Iterator<Item = &'k JoinKey>) -> Result<(), Oid> {
    let (origin, table) = (own.state.origin(), Oid::from(own.state.address.object));
    let mut numbers: Vec<i16> = join_keys.flat_map(|join_key| origin.keys[join_key.key].iter().copied()).collect();
    for number in tested_columns(own) {
        match number {
            0 => numbers.extend(origin.attributes.iter().map(|attribute| attribute.number)),
            _ => numbers.extend(own.binding.number_in_root(number)),
        }
    }
    let is_visible =
        !model.root.entry(own.rel).has_security_quals && role::may_read_all_rows(table, origin.inputs_of(numbers));
    if is_visible { Ok(()) } else { Err(table) }
}

/// The relation's columns in its filters and other conditions; 0 for its whole row.
fn tested_columns(own: &Table) -> Vec<i16> {
    let rel = own.rel;
    let conditions =
        rel.filters().into_iter().chain(rel.other_join_clauses().into_iter().map(|clause| clause.expression()));
    conditions.flat_map(|condition| condition.columns_of(rel.index())).collect()
}
