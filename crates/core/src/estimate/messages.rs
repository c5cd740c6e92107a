//! JTKH over a join tree: vectors over slots, passed from the leaves to the root.
//!
//! A relation sends a class its *rows* by slot. A class sends a relation a *fan-out* by slot: what
//! one of the relation's rows becomes when joined to all that lies beyond the class. Both depend
//! only on the relations behind them, so each is computed once for all sub-joins of a query.

use super::fixed_keys::{self, FixedBy};
use super::graph::{Attachment, Forest, Graph};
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
const FLAT_VARIANCE: f64 = 0.06;
/// A larger class has so many subsets that multiplying again is quicker than remembering each.
const MOST_REMEMBERED_MEMBERS: u32 = 5;
const MOST_REMEMBERED_BYTES: usize = 4 << 20;

pub struct KeyClass<'a> {
    pub domain: Domain<'a>,
    /// The keys in each slot. Its scale is how much the domain has grown since the build.
    pub keys: Vector<'a>,
    pub fixed_by: Option<FixedBy>,
    pub column_bits: u64,
    /// How many members send a fan-out that is unlikely to be flat.
    pub weight: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Rows,
    FanOut,
}

#[derive(Clone, Copy)]
struct Mean {
    rows: f64,
    is_flat: bool,
}

pub struct Messages<'a> {
    /// By kind, class, and the relations behind the message.
    remembered: HashMap<(Kind, u16, RelationSet), Vector<'a>>,
    /// By receiver, class, and the relations behind it.
    means: HashMap<(usize, usize, RelationSet), Mean>,
    /// The fan-out of a large class, with the relations behind it.
    latest_product: Option<(usize, RelationSet, Vector<'a>)>,
    bytes: usize,
    pub djpcd: bool,
    pub allowance: isize,
}

impl<'a> Messages<'a> {
    pub fn new(djpcd: bool) -> Self {
        Self {
            remembered: HashMap::new(),
            means: HashMap::new(),
            latest_product: None,
            bytes: 0,
            djpcd,
            allowance: FIRST_ALLOWANCE,
        }
    }

    /// Forgets all but the messages of single relations, which no declaration can change.
    pub fn forget(&mut self) {
        self.remembered.retain(|&(kind, _, behind), _| kind == Kind::Rows && behind.count_ones() == 1);
        self.means.clear();
        self.latest_product = None;
        self.bytes = 0;
    }
}

pub struct Walk<'w, 'a> {
    pub graph: &'w Graph,
    pub forest: &'w Forest,
    pub relations: &'w [Selection<'a>],
    pub classes: &'w [KeyClass<'a>],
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

    /// The member with most behind it goes last: the fan-out of the others is the likeliest to be
    /// known from a smaller set.
    fn halves(&mut self, class: usize) -> (Vector<'a>, Option<Vector<'a>>) {
        let behind = |&relation: &usize| self.forest.beyond_relation(self.graph, relation, class).count_ones();
        let last = ones(self.forest.kept[class]).max_by_key(behind).expect("the class has a member");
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
        self.messages.bytes += message.own_bytes();
        self.messages.remembered.insert(key, message.clone());
        message
    }

    /// `None` if nothing lies beyond the class.
    pub fn fan_out(&mut self, class: usize, receiver: usize) -> Option<Vector<'a>> {
        let (graph, forest, key_class) = (self.graph, self.forest, &self.classes[class]);
        let senders = ones(forest.kept[class] & !(1 << receiver))
            .map(|relation| (relation, forest.beyond_relation(graph, relation, class)));
        let (mut so_far, mut behind): (Option<Vector<'a>>, _) = (None, 0);
        if forest.kept[class].count_ones() > MOST_REMEMBERED_MEMBERS {
            // A search often grows one set by one relation at a time, so the latest product is kept.
            let within = |known: RelationSet| {
                senders.clone().filter(|(_, reach)| reach & !known == 0).fold(0, |all, (_, reach)| all | reach)
            };
            let latest = self
                .messages
                .latest_product
                .take()
                .filter(|&(latest_class, known, _)| latest_class == class && within(known) == known);
            let (known, mut each) = latest.map_or((0, Vec::new()), |(_, known, product)| (known, vec![product]));
            for (relation, reach) in senders {
                behind |= reach;
                if reach & known == 0 {
                    each.push(self.remember(Kind::FanOut, class, reach, |walk| walk.per_key(relation, class, None)));
                }
            }
            let product = Vector::product(&each);
            self.messages.latest_product = Some((class, behind, product.clone()));
            so_far = Some(product);
        } else {
            for (relation, reach) in senders {
                behind |= reach;
                so_far = Some(
                    self.remember(Kind::FanOut, class, behind, |walk| walk.per_key(relation, class, so_far.as_ref())),
                );
            }
        }
        for attachment in forest.attachments(graph, class) {
            behind |= forest.beyond_class(graph, attachment.inner, 0);
            so_far = Some(self.remember(Kind::FanOut, class, behind, |walk| {
                let factors = walk.attached(attachment);
                so_far.as_ref().map_or_else(|| factors.clone(), |so_far| so_far.times(&factors))
            }));
        }
        match key_class.domain.method {
            Method::Default => so_far,
            Method::Paper => so_far.map(|so_far| self.selinger(&so_far, class, receiver)),
        }
    }

    /// The relation's rows for each key, times the fan-out of other members.
    fn per_key(&mut self, relation: usize, class: usize, others: Option<&Vector<'a>>) -> Vector<'a> {
        let (rows, key_class) = (self.rows(relation, class), &self.classes[class]);
        let keys = match key_class.domain.method {
            Method::Default => &key_class.keys,
            Method::Paper => self.relations[relation].keys[self.graph.key_in(relation, class)].distinct,
        };
        let mut product = Buffer::dirty(rows.len());
        kernels::per_key(&mut product, &rows, keys, others.map(|others| &others[..]));
        product[NULL_SLOT] = 0.0;
        Vector::computed(product, rows.scale / key_class.keys.scale * others.map_or(1.0, |others| others.scale))
    }

    /// Keeps of a fan-out the receiver's keys that join under the paper's method. A dominant key
    /// does if any member's container has it; of the background, the fewest keys that a member has.
    fn selinger(&self, fan_out: &Vector<'a>, class: usize, receiver: usize) -> Vector<'a> {
        let held = |relation: usize| self.relations[relation].keys[self.graph.key_in(relation, class)].distinct;
        let (receiver_keys, background) = (held(receiver), self.classes[class].domain.dominant_slots().end);
        let mut joining = Buffer::dirty(receiver_keys.len());
        joining.copy_from_slice(receiver_keys);
        for other in ones(self.forest.kept[class] & !(1 << receiver)).map(held) {
            kernels::keep_larger(&mut joining[..background], other);
            joining[background..]
                .iter_mut()
                .zip(&other[background..])
                .for_each(|(keys, other)| *keys = keys.min(*other));
        }
        let mut kept = Buffer::dirty(receiver_keys.len());
        kernels::per_key(&mut kept, &joining, receiver_keys, Some(fan_out));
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
            let top_k = self.relations[relation].keys[self.graph.key_in(relation, attachment.inner)];
            (top_k.counts, top_k.distinct)
        };
        let (counts, held) = ones(self.forest.kept[attachment.inner])
            .map(column)
            .min_by_key(|(_, held)| kernels::sum(held) as u64)
            .expect("an attached class has a member");
        if inner.fixed_by.is_none() {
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

    pub fn base_rows(&mut self, relation: usize, class: usize) -> Vector<'a> {
        self.remember(Kind::Rows, class, 1 << relation, |walk| {
            let (key, selection, key_class) =
                (walk.graph.key_in(relation, class), &walk.relations[relation], &walk.classes[class]);
            let rows = selection.by_slot(key, key_class.domain, walk.messages.djpcd);
            match key_class.fixed_by {
                Some(FixedBy::Referenced(source)) if source != relation => {
                    fixed_keys::on_kept_keys(&rows, selection, key, key_class.domain, &key_class.keys)
                }
                _ => rows,
            }
        })
    }

    /// The relation's rows by the slots of the class, joined to all that lies behind it.
    fn rows(&mut self, relation: usize, class: usize) -> Vector<'a> {
        let behind = self.forest.beyond_relation(self.graph, relation, class);
        if behind == 1 << relation {
            return self.base_rows(relation, class);
        }
        // Without passes, there is little to save, and very many sets to save it for.
        if self.messages.allowance <= 0 && !self.messages.remembered.contains_key(&(Kind::Rows, class as u16, behind)) {
            return self.bridged_rows(relation, class);
        }
        self.remember(Kind::Rows, class, behind, |walk| walk.bridged_rows(relation, class))
    }

    fn bridged_rows(&mut self, relation: usize, class: usize) -> Vector<'a> {
        let (graph, forest, selection) = (self.graph, self.forest, &self.relations[relation]);
        let key = graph.key_in(relation, class);
        let sample = match &selection.evidence {
            Evidence::Sample(sample) => Some(sample),
            Evidence::Keys => None,
            Evidence::Histograms(histograms) => {
                return forest.exits(graph, relation, class).fold(
                    self.base_rows(relation, class),
                    |rows, (from, exit)| {
                        let Some(input) = self.fan_out(exit, relation) else { return rows };
                        let domains = [class, exit].map(|class| self.classes[class].domain);
                        histograms.bridge([key, from], domains, &rows, &self.base_rows(relation, exit), &input)
                    },
                );
            }
        };
        let sample = sample.filter(|sample| {
            sample.matches() > 0 && self.messages.allowance > 0 && (self.messages.djpcd || !sample.is_filtered())
        });
        let (mut joint, mut factor) = (Vec::new(), 1.0);
        for (from, exit) in forest.exits(graph, relation, class) {
            match self.mean_fan_out(exit, relation) {
                Some(Mean { is_flat: false, .. }) if sample.is_some() && joint.len() < MOST_JOINT_INPUTS => {
                    joint.extend(self.fan_out(exit, relation).map(|input| (selection.keys[from], input)));
                }
                mean => factor *= mean.map_or(1.0, |mean| mean.rows),
            }
        }
        let Some(sample) = sample.filter(|_| !joint.is_empty()) else {
            return self.base_rows(relation, class).scaled(factor);
        };
        self.messages.allowance -= (sample.matches() * joint.len()) as isize;
        sample.by_slot_through(selection.keys[key], &joint).scaled(factor * selection.scale)
    }

    /// What the class makes of the relation's average row. `None` if nothing lies beyond it.
    fn mean_fan_out(&mut self, class: usize, relation: usize) -> Option<Mean> {
        let behind = Some(self.forest.beyond_class(self.graph, class, 1 << relation)).filter(|&behind| behind != 0)?;
        if let Some(&known) = self.messages.means.get(&(relation, class, behind)) {
            return Some(known);
        }
        let (rows, fan_out) = (self.base_rows(relation, class), self.fan_out(class, relation)?);
        let total = kernels::sum(&rows).max(f64::MIN_POSITIVE);
        let mean = kernels::dot(&rows, &fan_out) / total;
        let is_flat = kernels::dot_squares(&rows, &fan_out) / total <= mean * mean * (1.0 + FLAT_VARIANCE);
        Some(
            *self
                .messages
                .means
                .entry((relation, class, behind))
                .or_insert(Mean { rows: mean * fan_out.scale, is_flat }),
        )
    }
}
