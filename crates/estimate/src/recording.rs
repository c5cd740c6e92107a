//! A statement with its host's answers, from which its estimates can be made again without a server.

use crate::host::Host;
use crate::query::{LevelId, Set};
use crate::{Estimate, Level, Shared};
use bumpalo::Bump;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;
use std::rc::{Rc, Weak};
use tkhist_core::format::{self, Blob, Damage, codec};
use tkhist_core::synopsis::{Domain, DomainDescription, Table, TableDescription};

#[derive(Default, Serialize, Deserialize)]
pub struct Recording {
    pub sql: String,
    pub nodes: Vec<Node>,
    /// By level and question, in the order in which they were given.
    answers: BTreeMap<(LevelId, String), VecDeque<Vec<u8>>>,
    /// The synopses by name, each with the rows that one of its sampled blocks stands for.
    pub block_rows: BTreeMap<String, f64>,
    /// They are kept apart, so that many recordings can share them.
    #[serde(skip)]
    pub blobs: BTreeMap<String, Blob>,
}

/// A scan, a join or the result of the statement.
#[derive(Serialize, Deserialize)]
pub struct Node {
    pub label: String,
    pub level: LevelId,
    /// The relations, and those of its inner side. `None` for the level's result.
    pub sets: Option<[Set; 2]>,
    pub stock_rows: Option<f64>,
    pub true_rows: Option<f64>,
}

/// Figures are rounded, since their last bits may differ between machines.
fn question(name: &str, arguments: &impl Debug) -> String {
    format!("{name}{arguments:.1?}")
}

/// Passes each question on to a host, and notes its answer.
pub struct Recorder<'a> {
    pub host: Rc<dyn Host<'a> + 'a>,
    pub level: LevelId,
    pub recording: Rc<RefCell<Recording>>,
}

impl Recorder<'_> {
    pub(crate) fn note<T: Serialize>(&self, name: &str, arguments: &impl Debug, answer: T) -> T {
        let answers = &mut self.recording.borrow_mut().answers;
        answers.entry((self.level, question(name, arguments))).or_default().push_back(codec::encode(&answer));
        answer
    }

    fn note_blob(&self, kind: &str, arguments: &impl Debug, blob: Option<Blob>, block_rows: f64) {
        let name = blob.map(|blob| {
            let (name, mut recording) = (format!("{:08x}.{kind}", blob.checksum()), self.recording.borrow_mut());
            recording.block_rows.insert(name.clone(), block_rows);
            recording.blobs.insert(name.clone(), blob);
            name
        });
        self.note(kind, arguments, name);
    }
}

impl<'a> Host<'a> for Recorder<'a> {
    fn table(&self, relation: usize) -> Table<'a> {
        let table = self.host.table(relation);
        // The origin names tables and transactions of one server.
        let description = TableDescription { origin: Vec::new(), ..table.description.clone() };
        self.note_blob(
            "table",
            &relation,
            Blob::copy_of(self.blob(relation, None)).redescribe(&description).ok(),
            table.block_rows,
        );
        table
    }

    fn domain(&self, relation: usize, key: usize) -> Option<Domain<'a>> {
        let domain = self.host.domain(relation, key);
        self.note_blob("domain", &(relation, key), domain.map(|_| Blob::copy_of(self.blob(relation, Some(key)))), 0.0);
        domain
    }

    fn blob(&self, relation: usize, key: Option<usize>) -> &'a [u8] {
        self.host.blob(relation, key)
    }

    fn level(&self, id: LevelId) -> Option<Shared<'a>> {
        let level = self.host.level(id);
        self.note("level", &id, level.is_some());
        level
    }
}

/// A recording whose blobs were checked.
struct Opened {
    recording: RefCell<Recording>,
    blobs: BTreeMap<String, Blob>,
    tables: BTreeMap<String, TableDescription>,
    domains: BTreeMap<String, DomainDescription>,
    arena: Bump,
}

type Levels<'a> = RefCell<BTreeMap<LevelId, Shared<'a>>>;

/// Answers each question as it was answered before.
pub struct Replay<'a> {
    opened: &'a Opened,
    level: LevelId,
    levels: Weak<Levels<'a>>,
}

impl<'a> Replay<'a> {
    /// The last answer to a question is given again and again.
    pub(crate) fn recall<T: DeserializeOwned>(&self, name: &str, arguments: &impl Debug) -> T {
        let (question, mut recording) = ((self.level, question(name, arguments)), self.opened.recording.borrow_mut());
        let Some(answers) = recording.answers.get_mut(&question) else {
            panic!("the host was never asked {question:?}; record the query again")
        };
        let answer = codec::decode(&answers[0])
            .unwrap_or_else(|_| panic!("the answer to {question:?} has another form; record the query again"));
        answers.drain(..usize::from(answers.len() > 1));
        answer
    }

    fn open(opened: &'a Opened, levels: &Rc<Levels<'a>>, id: LevelId) -> Shared<'a> {
        let known = levels.borrow().get(&id).cloned();
        known.unwrap_or_else(|| {
            let level = Level::new(Rc::new(Self { opened, level: id, levels: Rc::downgrade(levels) }), &opened.arena);
            levels.borrow_mut().entry(id).or_insert(Rc::new(RefCell::new(level))).clone()
        })
    }
}

impl<'a> Host<'a> for Replay<'a> {
    fn table(&self, relation: usize) -> Table<'a> {
        let name = self.recall::<Option<String>>("table", &relation).unwrap_or_default();
        Table::new(&self.opened.tables[&name], &self.opened.blobs[&name])
    }

    fn domain(&self, relation: usize, key: usize) -> Option<Domain<'a>> {
        let name = self.recall::<Option<String>>("domain", &(relation, key))?;
        Some(Domain::new(&self.opened.domains[&name], &self.opened.blobs[&name]))
    }

    fn blob(&self, _relation: usize, _key: Option<usize>) -> &'a [u8] {
        unreachable!("a replay is not recorded again")
    }

    fn level(&self, id: LevelId) -> Option<Shared<'a>> {
        let levels = self.levels.upgrade().filter(|_| self.recall("level", &id))?;
        Some(Self::open(self.opened, &levels, id))
    }
}

impl Recording {
    /// The estimate of each node. `blobs` must have those that `block_rows` names.
    pub fn replay(mut self) -> Result<Vec<(Node, Option<Estimate>)>, Damage> {
        let (nodes, blobs) = (std::mem::take(&mut self.nodes), std::mem::take(&mut self.blobs));
        let (mut tables, mut domains) = (BTreeMap::new(), BTreeMap::new());
        for (name, blob) in &blobs {
            if name.ends_with(".table") {
                tables.insert(
                    name.clone(),
                    TableDescription { block_rows: self.block_rows[name], ..format::verify(blob)? },
                );
            } else {
                domains.insert(name.clone(), format::verify(blob)?);
            }
        }
        let opened = Opened { recording: RefCell::new(self), blobs, tables, domains, arena: Bump::new() };
        let levels = Rc::default();
        let estimate = |node: Node| {
            let estimate = Replay::open(&opened, &levels, node.level).borrow_mut().estimate(node.sets);
            (node, estimate)
        };
        Ok(nodes.into_iter().map(estimate).collect())
    }
}

impl Level<'_> {
    /// That of a [`Node`] with these sets.
    pub fn estimate(&mut self, sets: Option<[Set; 2]>) -> Option<Estimate> {
        match sets {
            None => self.result(),
            Some([set, _]) if set.is_power_of_two() => Some(self.scan(set.trailing_zeros() as usize)),
            Some([set, inner]) => Some(self.join(set, inner)),
        }
    }
}
