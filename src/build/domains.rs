//! From joins to key domains.

use crate::joins::{Join, Key};
use crate::pg::data::cells::KeyType;
use crate::pg::schema::catalog;
use crate::terms::computation;
use crate::terms::term::Term;
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;
use std::collections::VecDeque;

/// The most join keys that one table keeps.
pub const MAX_KEYS: usize = 24;

/// The keys of each domain, with their columns in one common order. The first is one that the others
/// refer to. Adds to `notes` what had to be left out.
pub fn of(joins: &[Join], notes: &mut Vec<String>) -> Vec<Vec<Key>> {
    connect(&usable_joins(joins, notes))
}

/// `None` if a column holds no stored values, or its type cannot be hashed.
pub fn key_types(key: &Key) -> Option<Vec<KeyType>> {
    let key_type = |term: &Term| {
        let (type_id, collation) = computation::form_of(key.table, term)?;
        KeyType::new(type_id, collation)
    };
    key.terms.iter().map(key_type).collect()
}

fn usable_joins<'j>(joins: &'j [Join], notes: &mut Vec<String>) -> Vec<&'j Join> {
    let mut keys_of: HashMap<Oid, Vec<Key>> = HashMap::new();
    let mut usable = Vec::new();
    for join in joins {
        let families = |key| Some(key_types(key)?.iter().map(|part| part.family).collect::<Vec<_>>());
        let has_room = |key: &Key| {
            keys_of.get(&key.table).is_none_or(|keys| keys.len() < MAX_KEYS || keys.contains(&key.sorted()))
        };
        let obstacle = match (families(&join.from), families(&join.to)) {
            (Some(from), Some(to)) if from != to => "its types do not hash alike".to_owned(),
            (None, _) | (_, None) => "a column of it cannot be hashed".to_owned(),
            _ if !has_room(&join.from) || !has_room(&join.to) => format!("a table keeps at most {MAX_KEYS} keys"),
            _ => {
                for key in [&join.from, &join.to] {
                    let keys = keys_of.entry(key.table).or_default();
                    keys.extend((!keys.contains(&key.sorted())).then(|| key.sorted()));
                }
                usable.push(join);
                continue;
            }
        };
        let columns: Vec<String> = join.from.sql("");
        let (table, target) = (catalog::table_name(join.from.table), catalog::table_name(join.to.table));
        notes.push(format!("Left out the join of {table} ({}) to {target}: {obstacle}.", columns.join(", ")));
    }
    usable
}

fn connect(joins: &[&Join]) -> Vec<Vec<Key>> {
    let mut edges: HashMap<Key, Vec<(&Key, &Key)>> = HashMap::new();
    for join in joins {
        edges.entry(join.from.sorted()).or_default().push((&join.from, &join.to));
        edges.entry(join.to.sorted()).or_default().push((&join.to, &join.from));
    }
    let mut domains = Vec::new();
    for join in joins {
        let (mut keys, mut pending) = (Vec::new(), VecDeque::from([join.to.clone()]));
        while let Some(key) = pending.pop_front() {
            let Some(neighbours) = edges.remove(&key.sorted()) else { continue };
            for (near, other) in neighbours {
                let partner = |term: &Term| {
                    near.terms.iter().position(|near_term| near_term == term).map(|i| other.terms[i].clone())
                };
                pending.push_back(Key { table: other.table, terms: key.terms.iter().filter_map(partner).collect() });
            }
            keys.push(key);
        }
        domains.extend((!keys.is_empty()).then_some(keys));
    }
    domains
}
