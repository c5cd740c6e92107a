//! From joins to key domains, and to the groups of tables that are built together.

use super::shape::Shape;
use crate::joins::{Discovery, Join, Key};
use crate::pg::data::cells::KeyType;
use crate::pg::schema::catalog;
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;
use std::collections::VecDeque;
use tkhist_core::build::Schema;

/// The most join keys that one table keeps.
pub const MAX_KEYS: usize = 24;

/// Tables that their keys connect.
pub struct Component {
    pub shapes: Vec<Shape>,
    pub schema: Schema,
}

/// A key without regard to the order of its columns.
type Node = (Oid, Vec<i16>);

fn node(key: &Key) -> Node {
    let mut columns = key.columns.clone();
    columns.sort_unstable();
    (key.table, columns)
}

/// Adds to `notes` what had to be left out.
pub fn split(shapes: Vec<Shape>, discovery: &Discovery, notes: &mut Vec<String>) -> Vec<Component> {
    let order: Vec<Oid> = shapes.iter().map(|shape| shape.table).collect();
    let mut shapes: HashMap<Oid, Shape> = shapes.into_iter().map(|shape| (shape.table, shape)).collect();
    let domains = domains(&usable_joins(&shapes, &discovery.joins, notes));
    let mut domains_of: HashMap<Oid, Vec<usize>> = HashMap::new();
    for (domain, keys) in domains.iter().enumerate() {
        keys.iter().for_each(|key| domains_of.entry(key.table).or_default().push(domain));
    }

    let mut is_taken = vec![false; domains.len()];
    let mut components = Vec::new();
    for table in order {
        let Some(first) = shapes.remove(&table) else { continue };
        let (mut members, mut own_domains, mut next) = (vec![first], Vec::new(), 0);
        while let Some(table) = members.get(next).map(|shape| shape.table) {
            for &domain in domains_of.get(&table).into_iter().flatten() {
                if !std::mem::replace(&mut is_taken[domain], true) {
                    members.extend(domains[domain].iter().filter_map(|key| shapes.remove(&key.table)));
                    own_domains.push(&domains[domain][..]);
                }
            }
            next += 1;
        }
        components.push(component(members, &own_domains, discovery));
    }
    components
}

fn key_types(shape: &Shape, key: &Key) -> Option<Vec<KeyType>> {
    key.columns.iter().map(|&number| shape.key_type(number)).collect()
}

fn usable_joins<'j>(shapes: &HashMap<Oid, Shape>, joins: &'j [Join], notes: &mut Vec<String>) -> Vec<&'j Join> {
    let mut keys_of: HashMap<Oid, Vec<Node>> = HashMap::new();
    let mut usable = Vec::new();
    for join in joins {
        let (Some(from), Some(to)) = (shapes.get(&join.from.table), shapes.get(&join.to.table)) else { continue };
        let families = |shape, key| Some(key_types(shape, key)?.iter().map(|part| part.family).collect::<Vec<_>>());
        let has_room =
            |key: &Key| keys_of.get(&key.table).is_none_or(|keys| keys.len() < MAX_KEYS || keys.contains(&node(key)));
        let obstacle = match (families(from, &join.from), families(to, &join.to)) {
            (Some(from), Some(to)) if from != to => "its types do not hash alike".to_owned(),
            (None, _) | (_, None) => "a column of it cannot be hashed".to_owned(),
            _ if !has_room(&join.from) || !has_room(&join.to) => format!("a table keeps at most {MAX_KEYS} keys"),
            _ => {
                for key in [&join.from, &join.to] {
                    let keys = keys_of.entry(key.table).or_default();
                    keys.extend((!keys.contains(&node(key))).then(|| node(key)));
                }
                usable.push(join);
                continue;
            }
        };
        let columns: Vec<String> = join.from.columns.iter().map(|&number| from.column_name(number)).collect();
        let (table, target) = (catalog::table_name(from.table), catalog::table_name(to.table));
        notes.push(format!("Left out the join of {table} ({}) to {target}: {obstacle}.", columns.join(", ")));
    }
    usable
}

/// The keys of each domain, with their columns in one common order.
fn domains(joins: &[&Join]) -> Vec<Vec<Key>> {
    let mut edges: HashMap<Node, Vec<(&Key, &Key)>> = HashMap::new();
    for join in joins {
        edges.entry(node(&join.from)).or_default().push((&join.from, &join.to));
        edges.entry(node(&join.to)).or_default().push((&join.to, &join.from));
    }
    let mut domains = Vec::new();
    for join in joins {
        let (mut keys, mut pending) = (Vec::new(), VecDeque::from([join.to.clone()]));
        while let Some(key) = pending.pop_front() {
            let Some(neighbours) = edges.remove(&node(&key)) else { continue };
            for (own, other) in neighbours {
                let partner = |number: &i16| own.columns.iter().position(|own| own == number).map(|i| other.columns[i]);
                pending
                    .push_back(Key { table: other.table, columns: key.columns.iter().filter_map(partner).collect() });
            }
            keys.push(key);
        }
        domains.extend((!keys.is_empty()).then_some(keys));
    }
    domains
}

fn component(mut shapes: Vec<Shape>, domains: &[&[Key]], discovery: &Discovery) -> Component {
    let index: HashMap<Oid, usize> = shapes.iter().enumerate().map(|(i, shape)| (shape.table, i)).collect();
    let mut ports: HashMap<Node, (usize, usize)> = HashMap::new();
    let mut labelled = vec![false; domains.len()];
    for (domain, keys) in domains.iter().enumerate() {
        for key in *keys {
            let shape = &mut shapes[index[&key.table]];
            let types = key_types(shape, key).expect("the join is usable");
            labelled[domain] |= !matches!(&types[..], [only] if only.is_integer());
            ports.insert(node(key), (index[&key.table], shape.keys.len()));
            shape.add_key(key.columns.iter().copied().zip(types).collect(), domain);
        }
    }
    shapes.iter_mut().for_each(|shape| shape.choose_columns(discovery));
    let templates =
        discovery.templates.iter().map(|keys| keys.iter().filter_map(|key| ports.get(&node(key)).copied()).collect());
    let schema = Schema { tables: shapes.iter().map(Shape::spec).collect(), labelled, templates: templates.collect() };
    Component { shapes, schema }
}
