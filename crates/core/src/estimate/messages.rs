//! JTKH over a join tree: vectors over slots, passed from the leaves to the root.
//!
//! A relation sends a class its *rows* by slot. A class sends a relation a *fan-out* by slot: what
//! one of the relation's rows becomes when joined to all that lies beyond the class. Both depend
//! only on the relations behind them, so each is computed once for all sub-joins of a query.

use super::graph::{Attachment, Forest, Graph};
use super::pin::{self, Pin};
use super::selection::Evidence;
use super::vector::{Buffer, Vector};
use super::{RelationSet, Selection, kernels};
use crate::bits::ones;
use crate::synopsis::{Domain, Method, NULL_SLOT};
use hashbrown::HashMap;

/// Sampled rows that any query may visit: enough for every sub-join of a few bridging tables.
const FIRST_ALLOWANCE: isize = 2_000_000;
/// More inputs than this to one pass could overflow `f32`.
const MOST_JOINT_INPUTS: usize = 4;
/// A fan-out whose variance is below this share of its squared mean is as good as a constant.
const FLAT_VARIANCE: f64 = 0.01;
const MOST_REMEMBERED_BYTES: usize = 8 << 20;

pub struct Class<'a> {
    pub domain: Domain<'a>,
    /// The keys in each slot. Its scale is how much the domain has grown since the build.
    pub keys: Vector<'a>,
    pub pin: Option<Pin>,
    pub parts: u64,
    /// How many members send a fan-out that is unlikely to be flat.
    pub weight: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Rows,
    FanOut,
}

pub struct Messages<'a> {
    /// By kind, class, and the relations behind the message.
    remembered: HashMap<(Kind, u16, RelationSet), Vector<'a>>,
    bytes: usize,
    pub djpcd: bool,
    pub allowance: isize,
}

impl<'a> Messages<'a> {
    pub fn new(djpcd: bool) -> Self {
        Self { remembered: HashMap::new(), bytes: 0, djpcd, allowance: FIRST_ALLOWANCE }
    }

    /// Forgets all but the messages of single relations, which no declaration can change.
    pub fn forget(&mut self) {
        self.remembered.retain(|&(kind, _, behind), _| kind == Kind::Rows && behind.count_ones() == 1);
        self.bytes = 0;
    }
}

pub struct Walk<'w, 'a> {
    pub graph: &'w Graph,
    pub forest: &'w Forest,
    pub relations: &'w [Selection<'a>],
    pub classes: &'w [Class<'a>],
    pub messages: &'w mut Messages<'a>,
}

impl<'a> Walk<'_, 'a> {
    /// The rows of the whole tree that the class is in.
    pub fn total(&mut self, class: usize) -> f64 {
        let (rows, fan_out) = self.halves(class);
        fan_out.map_or_else(|| kernels::sum(&rows) * rows.scale, |fan_out| rows.dot(&fan_out))
    }

    pub fn rows_by_slot(&mut self, class: usize) -> Vector<'a> {
        let (rows, fan_out) = self.halves(class);
        fan_out.map_or_else(|| rows.clone(), |fan_out| rows.times(&fan_out))
    }

    /// The last member goes last, since the fan-out of the others is then a smaller set's too.
    fn halves(&mut self, class: usize) -> (Vector<'a>, Option<Vector<'a>>) {
        let last = self.forest.kept[class].ilog2() as usize;
        (self.rows(last, class), self.fan_out(class, last))
    }

    fn remember(
        &mut self,
        kind: Kind,
        class: usize,
        behind: RelationSet,
        compute: impl FnOnce(&mut Self) -> Vector<'a>,
    ) -> Vector<'a> {
        let key = (kind, class as u16, behind);
        if let Some(known) = self.messages.remembered.get(&key) {
            return known.clone();
        }
        let message = compute(self);
        if self.messages.bytes > MOST_REMEMBERED_BYTES {
            self.messages.forget();
        }
        self.messages.bytes += size_of_val(&message[..]);
        self.messages.remembered.insert(key, message.clone());
        message
    }

    /// `None` if nothing lies beyond the class.
    pub fn fan_out(&mut self, class: usize, receiver: usize) -> Option<Vector<'a>> {
        let (graph, forest, own) = (self.graph, self.forest, &self.classes[class]);
        let (mut so_far, mut behind): (Option<Vector<'a>>, _) = (None, 0);
        for relation in ones(forest.kept[class] & !(1 << receiver)) {
            behind |= forest.beyond_relation(graph, relation, class);
            so_far = Some(self.remember(Kind::FanOut, class, behind, |walk| {
                let rows = walk.rows(relation, class);
                let keys = match own.domain.method {
                    Method::Default => &own.keys,
                    Method::Paper => walk.relations[relation].table.distinct(graph.key_in(relation, class)),
                };
                let mut product = Buffer::dirty(rows.len());
                kernels::per_key(&mut product, &rows, keys, so_far.as_deref());
                product[NULL_SLOT] = 0.0;
                Vector::computed(
                    product,
                    rows.scale / own.keys.scale * so_far.as_ref().map_or(1.0, |so_far| so_far.scale),
                )
            }));
        }
        for attachment in forest.attachments(graph, class) {
            behind |= forest.beyond_class(graph, attachment.inner, 0);
            so_far = Some(self.remember(Kind::FanOut, class, behind, |walk| {
                let factors = walk.attached(attachment);
                so_far.as_ref().map_or_else(|| factors.clone(), |so_far| so_far.times(&factors))
            }));
        }
        match own.domain.method {
            Method::Default => so_far,
            Method::Paper => so_far.map(|so_far| self.selinger(&so_far, class, receiver)),
        }
    }

    /// Keeps of a fan-out the receiver's keys that join under the paper's method. A dominant key
    /// does if any member's container has it; of the background, the fewest keys that a member has.
    fn selinger(&self, fan_out: &Vector<'a>, class: usize, receiver: usize) -> Vector<'a> {
        let held = |relation: usize| self.relations[relation].table.distinct(self.graph.key_in(relation, class));
        let (own, background) = (held(receiver), self.classes[class].domain.dominant_slots().end);
        let mut joining = Buffer::dirty(own.len());
        joining.copy_from_slice(own);
        for other in ones(self.forest.kept[class] & !(1 << receiver)).map(held) {
            kernels::keep_larger(&mut joining[..background], other);
            joining[background..]
                .iter_mut()
                .zip(&other[background..])
                .for_each(|(keys, other)| *keys = keys.min(*other));
        }
        let mut kept = Buffer::dirty(own.len());
        kernels::per_key(&mut kept, &joining, own, Some(fan_out));
        kept[NULL_SLOT] = fan_out[NULL_SLOT];
        Vector::unscaled(kept, fan_out.scale)
    }

    fn attached(&mut self, attachment: &Attachment) -> Vector<'a> {
        let (outer, inner) = (&self.classes[attachment.outer], &self.classes[attachment.inner]);
        let growth = if inner.keys.scale == 1.0 { outer.keys.scale } else { inner.keys.scale };
        let side = self.forest.beyond_class(self.graph, attachment.inner, 0);
        let cycles = self.forest.share_closing_cycles(side & !self.forest.optional_relations(self.graph, side));
        let matches = self.rows_by_slot(attachment.inner).scaled(cycles / growth);
        // The member with the fewest keys limits which keys can match.
        let column = |relation: usize| {
            let (table, key) = (self.relations[relation].table, self.graph.key_in(relation, attachment.inner));
            (table.counts(key), table.distinct(key))
        };
        let (counts, held) = ones(self.forest.kept[attachment.inner])
            .map(column)
            .min_by_key(|(_, held)| kernels::sum(held) as u64)
            .expect("an attached class has a member");
        if inner.pin.is_none() {
            return attachment.optional.factors(&matches, counts, held, &inner.keys);
        }
        // A fixed part of the key removes whole keys, and does not thin the rows of those that stay.
        let remaining = |amounts: &[f32]| {
            let mut remaining = Buffer::dirty(amounts.len());
            kernels::per_key(&mut remaining, &inner.keys, inner.domain.distinct(), Some(amounts));
            remaining
        };
        attachment.optional.factors(&matches, &remaining(counts), &remaining(held), &inner.keys)
    }

    fn own_rows(&mut self, relation: usize, class: usize) -> Vector<'a> {
        self.remember(Kind::Rows, class, 1 << relation, |walk| {
            let (key, selection, own) =
                (walk.graph.key_in(relation, class), &walk.relations[relation], &walk.classes[class]);
            let rows = selection.by_slot(key, own.domain, walk.messages.djpcd);
            match own.pin {
                Some(Pin::Referenced(source)) if source != relation => {
                    pin::on_kept_keys(&rows, selection.table, key, own.domain, &own.keys)
                }
                _ => rows,
            }
        })
    }

    /// The relation's rows by the slots of the class, joined to all that lies behind it.
    fn rows(&mut self, relation: usize, class: usize) -> Vector<'a> {
        let behind = self.forest.beyond_relation(self.graph, relation, class);
        if behind == 1 << relation {
            return self.own_rows(relation, class);
        }
        self.remember(Kind::Rows, class, behind, |walk| walk.bridged_rows(relation, class))
    }

    fn bridged_rows(&mut self, relation: usize, class: usize) -> Vector<'a> {
        let (graph, forest, selection) = (self.graph, self.forest, &self.relations[relation]);
        let key = graph.key_in(relation, class);
        let inputs = forest
            .exits(graph, relation, class)
            .filter_map(|(key, exit)| Some((key, exit, self.fan_out(exit, relation)?)));
        let inputs: Vec<_> = inputs.collect();
        let sample = match &selection.evidence {
            Evidence::Sample(sample) => sample,
            Evidence::Histograms(histograms) => {
                return inputs.iter().fold(self.own_rows(relation, class), |rows, (from, exit, input)| {
                    let domains = [class, *exit].map(|class| self.classes[class].domain);
                    histograms.bridge([key, *from], domains, &rows, &self.own_rows(relation, *exit), input)
                });
            }
        };
        let may_pass =
            sample.matches() > 0 && self.messages.allowance > 0 && (self.messages.djpcd || !sample.is_filtered());
        let (mut joint, mut factor) = (Vec::new(), 1.0);
        for (from, exit, input) in inputs {
            let rows = self.own_rows(relation, exit);
            let total = kernels::sum(&rows).max(f64::MIN_POSITIVE);
            let mean = kernels::dot(&rows, &input) / total;
            let is_flat = || kernels::dot_squares(&rows, &input) / total <= mean * mean * (1.0 + FLAT_VARIANCE);
            if may_pass && joint.len() < MOST_JOINT_INPUTS && !is_flat() {
                joint.push((from, input));
            } else {
                factor *= mean * input.scale;
            }
        }
        if joint.is_empty() {
            return self.own_rows(relation, class).scaled(factor);
        }
        self.messages.allowance -= (sample.matches() * joint.len()) as isize;
        sample.by_slot_through(key, &joint).scaled(factor * selection.scale)
    }
}
