//! Completes the expressions of a workload whose constants are unknown, such as `body ->> $1` in
//! pg_stat_statements. Indexes and statistics propose the constants, and samples decide.

use super::tables::{self, Roots};
use super::{Join, Key, Origin, inference};
use crate::terms::formula;
use crate::terms::term::MentionedTerm;
use crate::terms::term::Term;
use hashbrown::{HashMap, HashSet};
use pgrx::pg_sys::Oid;

/// Bounds the samples for one equality.
const MOST_PAIRS: usize = 16;

pub struct Completer<'c> {
    roots: &'c Roots,
    /// Only these tables may be read, and no excluded column.
    covered: &'c HashSet<Oid>,
    excluded: &'c [(Oid, i16)],
    known: HashMap<[(Key, bool); 2], Option<[Key; 2]>>,
}

impl<'c> Completer<'c> {
    pub fn new(roots: &'c Roots, covered: &'c HashSet<Oid>, excluded: &'c [(Oid, i16)]) -> Self {
        Self { roots, covered, excluded, known: HashMap::new() }
    }

    /// The keys that the sides of an equality stand for, if they can be joined.
    pub fn keys(&mut self, sides: [&MentionedTerm; 2]) -> Option<[Key; 2]> {
        let [left, right] =
            sides.map(|side| tables::at_root(&Key { table: side.table, terms: vec![side.term.clone()] }));
        let (left, right) = (left?, right?);
        if sides.iter().all(|side| !side.is_outline) {
            return self.roots.can_join(&left, &right).then_some([left, right]);
        }
        let sides = [(left, sides[0].is_outline), (right, sides[1].is_outline)];
        if !self.known.contains_key(&sides) {
            self.known.insert(sides.clone(), self.only_join(&sides));
        }
        self.known[&sides].clone()
    }

    /// `None` also if several pairs hold each other's values, since the query may mean any of them.
    fn only_join(&self, sides: &[(Key, bool); 2]) -> Option<[Key; 2]> {
        let [left, right] = sides.each_ref().map(|(key, is_outline)| {
            let mut keys = if *is_outline { self.fitting(key) } else { vec![key.clone()] };
            keys.retain(|key| {
                self.covered.contains(&key.table) && key.columns().all(|column| !self.excluded.contains(&column))
            });
            keys
        });
        if left.len() * right.len() > MOST_PAIRS {
            return None;
        }
        let refers = |from: &Key, to: &Key| {
            inference::holds(&Join { from: from.clone(), to: to.clone(), origin: Origin::Workload })
        };
        let pairs = left.iter().flat_map(|left| right.iter().map(move |right| [left, right]));
        let mut joins = pairs.filter(|[a, b]| a != b && self.roots.can_join(a, b) && (refers(a, b) || refers(b, a)));
        joins.next().filter(|_| joins.next().is_none()).map(|keys| keys.map(Key::clone))
    }

    /// The table's expressions that differ from this one in their constants at most.
    fn fitting(&self, key: &Key) -> Vec<Key> {
        let outline = |term: &Term| formula::outline(key.table, term.formula()?);
        let (root, wanted) = (self.roots.get(key.table), outline(&key.terms[0]));
        let alike = root.expressions.iter().filter(|term| wanted.is_some() && outline(term) == wanted);
        alike.map(|term| Key { table: key.table, terms: vec![term.clone()] }).collect()
    }
}
