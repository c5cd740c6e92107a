//! Which keys a query joins, and a spanning forest of that for any set of its relations.

use super::Optional;
use crate::bits::ones;

/// A bit for each relation.
pub type RelationSet = u64;
pub const MAX_RELATIONS: usize = 64;

/// One key of one relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JoinKey {
    pub relation: usize,
    pub key: usize,
}

/// An outer, semi or anti join between two classes.
pub struct Attachment {
    pub outer: usize,
    pub inner: usize,
    pub optional: Optional,
}

#[derive(Default)]
pub struct Graph {
    /// A class is a set of join keys that inner joins make equal, at most one from each relation.
    pub members: Vec<RelationSet>,
    /// For each relation, the key and class of each of its join keys.
    pub join_keys: Vec<Vec<(usize, usize)>>,
    /// The relations with more than one join key.
    pub bridges: RelationSet,
    pub attachments: Vec<Attachment>,
    /// The classes in the order in which a cycle keeps them.
    pub by_precedence: Vec<usize>,
}

impl Graph {
    pub fn class_of(&self, join_key: JoinKey) -> Option<usize> {
        self.join_keys[join_key.relation].iter().find(|(key, _)| *key == join_key.key).map(|&(_, class)| class)
    }

    pub fn key_in(&self, relation: usize, class: usize) -> usize {
        self.join_keys[relation].iter().find(|(_, key_class)| *key_class == class).expect("the relation is a member").0
    }

    /// Kruskal's algorithm, with classes for edges.
    pub fn forest(&self, set: RelationSet) -> Forest {
        let mut forest = Forest { kept: vec![0; self.members.len()], ..Forest::default() };
        for &class in &self.by_precedence {
            let mut tree = 0;
            for relation in ones(self.members[class] & set) {
                if tree & 1 << relation == 0 {
                    forest.kept[class] |= 1 << relation;
                    tree |= forest.tree_of(relation);
                } else {
                    forest.cut.push((relation, class));
                }
            }
            if !forest.kept[class].is_power_of_two() && tree != 0 {
                forest.join(tree);
            }
        }
        for (i, attachment) in self.attachments.iter().enumerate() {
            let tree_of = |class: usize| ones(forest.kept[class]).next().map(|relation| forest.tree_of(relation));
            if let (Some(outer), Some(inner)) = (tree_of(attachment.outer), tree_of(attachment.inner))
                && outer != inner
            {
                forest.attached |= 1 << i;
                forest.join(outer | inner);
            }
        }
        forest
    }
}

#[derive(Default)]
pub struct Forest {
    /// For each class, the members that are joined through it.
    pub kept: Vec<RelationSet>,
    /// A bit for each attachment that has both of its sides in the set.
    attached: u64,
    /// The relation and class of each join key that would have closed a cycle.
    pub cut: Vec<(usize, usize)>,
    /// The share of rows that pass each of those, once the estimator has worked it out.
    pub cut_shares: Vec<f64>,
    /// The trees of more than one relation.
    trees: Vec<RelationSet>,
}

impl Forest {
    pub fn tree_of(&self, relation: usize) -> RelationSet {
        self.trees.iter().copied().find(|tree| tree & 1 << relation != 0).unwrap_or(1 << relation)
    }

    fn join(&mut self, tree: RelationSet) {
        self.trees.retain(|other| other & tree == 0);
        self.trees.push(tree);
    }

    /// The attachments that hang from the class.
    pub fn attachments<'g>(&self, graph: &'g Graph, class: usize) -> impl Iterator<Item = &'g Attachment> + use<'g> {
        ones(self.attached).map(|i| &graph.attachments[i]).filter(move |attachment| attachment.outer == class)
    }

    /// The relations reached through the class, without passing those in `from`.
    #[inline]
    pub fn beyond_class(&self, graph: &Graph, class: usize, from: RelationSet) -> RelationSet {
        let mut beyond = self.kept[class] & !from;
        for relation in ones(beyond & graph.bridges) {
            beyond |= self.beyond_relation(graph, relation, class);
        }
        for attachment in self.attachments(graph, class) {
            beyond |= self.beyond_class(graph, attachment.inner, 0);
        }
        beyond
    }

    /// The relation, and those reached through its classes other than `entry`.
    pub fn beyond_relation(&self, graph: &Graph, relation: usize, entry: usize) -> RelationSet {
        let beyond =
            self.exits(graph, relation, entry).map(|(_, class)| self.beyond_class(graph, class, 1 << relation));
        beyond.fold(1 << relation, |all, some| all | some)
    }

    /// The key and class of each of the relation's kept join keys, other than `entry`.
    pub fn exits<'f>(
        &'f self,
        graph: &'f Graph,
        relation: usize,
        entry: usize,
    ) -> impl Iterator<Item = (usize, usize)> + 'f {
        graph.join_keys[relation]
            .iter()
            .copied()
            .filter(move |&(_, class)| class != entry && self.kept[class] & 1 << relation != 0)
    }

    /// The relations on the inner side of an attachment that hangs from one of `set`.
    pub fn optional_relations(&self, graph: &Graph, set: RelationSet) -> RelationSet {
        let hanging = ones(self.attached)
            .map(|i| &graph.attachments[i])
            .filter(|attachment| self.kept[attachment.outer] & set != 0);
        hanging.fold(0, |all, attachment| all | self.beyond_class(graph, attachment.inner, 0))
    }

    /// The share of rows that pass the cut join keys of these relations.
    pub fn share_closing_cycles(&self, set: RelationSet) -> f64 {
        self.cut
            .iter()
            .zip(&self.cut_shares)
            .filter(|((relation, _), _)| set & 1 << relation != 0)
            .map(|(_, share)| share)
            .product()
    }
}
