//! The keys that have the largest shares of a query level's join.

use crate::pg::data::text;
use crate::pg::schema::role;
use crate::planner::host::Server;
use crate::planner::translate::tables::Table;
use pgrx::pg_sys::Oid;
use tkhist_core::estimate::JoinKey;
use tkhist_core::key;
use tkhist_core::synopsis::Domain;
use tkhist_estimate::{DominantKeys, Level};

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
pub(super) fn find(server: &Server, level: &mut Level, rows: f64) -> Outcome {
    let classes = level.dominant_keys();
    for table in server.tables.iter().flatten().filter(|_| !classes.is_empty()) {
        require_visible(server, table)?;
    }
    let of_class = |DominantKeys { keys, domain, shares }| {
        let columns = keys.iter().filter_map(|&key| key_name(server, key)).collect::<Vec<_>>().join(" = ");
        shares.into_iter().filter_map(move |(slot, share)| {
            Some(DominantKey { columns: columns.clone(), key: key_text(domain, slot)?, share, rows: share * rows })
        })
    };
    Ok(classes.into_iter().flat_map(of_class).collect())
}

/// How a dominant key prints.
pub fn key_text(domain: Domain<'_>, slot: usize) -> Option<String> {
    domain.label_of(slot).map(text::decode).or_else(|| domain.key_of(slot).map(|key| key::to_ordinal(key).to_string()))
}

/// The key as SQL would write it.
fn key_name(server: &Server, key: JoinKey) -> Option<String> {
    let Table { rel, state, .. } = server.tables[key.relation].as_ref().ok()?;
    let (prefix, table) = (text::quote(&server.root.alias(*rel)) + ".", state.address.object.into());
    Some(match &state.origin().key_terms(key.key).iter().map(|term| term.sql(table, &prefix)).collect::<Vec<_>>()[..] {
        [only] => only.clone(),
        several => format!("({})", several.join(", ")),
    })
}

/// A key's share tells of the filtered columns as well as the joined ones.
fn require_visible(server: &Server, Table { rel, state, binding, .. }: &Table) -> Result<(), Oid> {
    let (origin, table) = (state.origin(), Oid::from(state.address.object));
    let joined = server.equalities.iter().flat_map(|equality| equality.members.iter().copied());
    let conditions = rel.other_join_clauses().into_iter().map(|clause| clause.expression());
    let mut numbers = Vec::new();
    for number in joined.chain(conditions).chain(rel.filters()).flat_map(|one| one.columns_of(rel.index())) {
        match number {
            0 => numbers.extend(origin.attributes.iter().map(|attribute| attribute.number)),
            _ => numbers.extend(binding.number_in_root(number)),
        }
    }
    let is_visible =
        !server.root.entry(*rel).has_security_quals && role::may_read_all_rows(table, origin.inputs_of(numbers));
    if is_visible { Ok(()) } else { Err(table) }
}
