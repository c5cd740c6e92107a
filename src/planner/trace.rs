//! Notes what became of each estimate: always in the counters, and for a statement that is being
//! inspected also in a [`Trace`].

pub mod dominant;

use super::host::probes::Usage;
use super::levels::Estimator;
use crate::cache::counters::Counter;
use crate::pg::optimizer::callbacks;
use crate::pg::optimizer::query::{LevelId, QueryMark, Rel, Root, StatementId};
use hashbrown::HashMap;
use pgrx::pg_sys::Alias;
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;
use tkhist_estimate::query::{self as plain, Set};
use tkhist_estimate::recording::Recording;
use tkhist_estimate::{Reason, Source};

/// What became of one estimate.
#[derive(Clone, Copy, Default)]
pub struct Verdict {
    /// The evidence that decided it. `None` if tkhist stood aside.
    pub source: Option<Source>,
    /// Why the estimate, or a part of it if it was served, is PostgreSQL's.
    pub reason: Option<Reason>,
    pub estimate: Option<tkhist_estimate::Estimate>,
    /// What the estimator knows it by.
    pub place: Option<(plain::LevelId, [Set; 2])>,
    pub usage: Usage,
}

impl Verdict {
    /// `sets` are the relations, and those of a join's inner side.
    pub fn new(estimator: &Estimator, sets: [Set; 2], estimate: tkhist_estimate::Estimate) -> Self {
        let (place, usage) = (Some((estimator.id, sets)), estimator.server.usage(sets[0]));
        Self { source: estimate.source, reason: estimate.reason, estimate: Some(estimate), place, usage }
    }

    pub fn served(source: Source) -> Self {
        Self { source: Some(source), ..Self::default() }
    }

    pub fn declined(reason: Reason) -> Self {
        Self { reason: Some(reason), ..Self::default() }
    }
}

/// How much a trace notes. Each includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Detail {
    WhetherServed,
    Relations,
    DominantKeys,
    Answers,
}

/// A base relation or a part of one. Query levels are numbered as they are met, which does not
/// depend on estimates, so a member is the same in every planning of a statement.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Member {
    pub level: usize,
    /// In that level's range table.
    pub index: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Estimate {
    pub rows: f64,
    /// `None` if tkhist did not look at the relation.
    pub verdict: Option<Verdict>,
}

struct Level {
    parent: Option<usize>,
    /// The subquery that this level is, in its parent's range table.
    index_in_parent: Option<usize>,
}

/// Its pointers only tell things apart, and are never followed.
pub struct Trace {
    id: TraceId,
    detail: Detail,
    query: QueryMark,
    statement: Option<StatementId>,
    level_numbers: HashMap<LevelId, usize>,
    levels: Vec<Level>,
    /// The parent of each partition, inheritance child and branch of a UNION ALL.
    parents: HashMap<Member, Member>,
    pub has_served: bool,
    /// Whether the statement was left to PostgreSQL as a cheap one.
    pub is_cheap: bool,
    /// Every scan and join that the planner considered.
    pub relations: HashMap<Vec<Member>, Estimate>,
    /// By the alias of the range table entry, which the finished plan's copy of the entry shares.
    pub members: HashMap<*mut Alias, Member>,
    pub dominant: Vec<dominant::Outcome>,
    pub recording: Rc<RefCell<Recording>>,
    /// The outermost level, if tkhist took part in it.
    pub top: Option<plain::LevelId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TraceId(usize);

thread_local! {
    static TRACES: ManuallyDrop<RefCell<Vec<Trace>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
    static LAST_ID: Cell<usize> = const { Cell::new(0) };
}

/// Traces the planning of `query` until [`take`], or after an error until the current memory
/// context ends. Statements that are planned meanwhile, for its functions, are not traced.
pub fn start(query: QueryMark, detail: Detail) -> TraceId {
    let id = TraceId(LAST_ID.replace(LAST_ID.get() + 1));
    callbacks::on_memory_reset(|id| drop(take(TraceId(id))), id.0);
    TRACES.with(|traces| traces.borrow_mut().push(Trace::new(id, detail, query)));
    id
}

/// Forgets what was traced of a query, and traces a copy of it instead.
pub fn start_over(query: QueryMark, copy: QueryMark) {
    TRACES.with(|traces| {
        for trace in traces.borrow_mut().iter_mut().filter(|trace| trace.query.is(query)) {
            *trace = Trace::new(trace.id, trace.detail, copy);
        }
    });
}

pub fn is_wanted(root: Root, detail: Detail) -> bool {
    with(root, detail, |_| ()).is_some()
}

pub fn stand_aside(root: Root) {
    with(root, Detail::Relations, |trace| trace.is_cheap = true);
}

/// Ends the trace. `None` if it has ended already.
pub fn take(id: TraceId) -> Option<Trace> {
    TRACES.with(|traces| {
        let mut traces = traces.try_borrow_mut().ok()?;
        let position = traces.iter().position(|trace| trace.id == id)?;
        Some(traces.remove(position))
    })
}

/// Called once for each scan and join that tkhist looked at.
pub fn record(root: Root, rel: Rel, verdict: Verdict) {
    if verdict.source.is_some() {
        (if rel.index() == 0 { Counter::JoinsServed } else { Counter::ScansServed }).increment();
    }
    verdict.reason.inspect(|&reason| Counter::Declined(reason).increment());
    with(root, Detail::WhetherServed, |trace| trace.has_served |= verdict.source.is_some());
    with(root, Detail::Relations, |trace| trace.estimate(root, rel).verdict = Some(verdict));
}

/// Called for every scan and every pair of a join, after any change, even if tkhist is off.
pub fn observe(root: Root, rel: Rel) {
    with(root, Detail::Relations, |trace| {
        trace.estimate(root, rel).rows = rel.rows();
        if rel.index() > 0 {
            trace.add_member(root, rel);
        }
    });
}

/// Called when a query level has been planned.
pub fn finish(estimator: &Estimator, level: &mut tkhist_estimate::Level) {
    let root = estimator.server.root;
    if recording(root).is_some() {
        if root.parent().is_none() {
            // Nothing else asks for the statement's result, and a replay will.
            level.result();
            with(root, Detail::Answers, |trace| trace.top = Some(estimator.id));
        }
    } else if let Some(rows) = with(root, Detail::DominantKeys, |trace| trace.rows_of_level(root)).flatten() {
        let outcome = dominant::find(&estimator.server, level, rows);
        with(root, Detail::DominantKeys, |trace| trace.dominant.push(outcome));
    }
}

/// Where the host's answers are to be noted, if anywhere.
pub fn recording(root: Root) -> Option<Rc<RefCell<Recording>>> {
    with(root, Detail::Answers, |trace| trace.recording.clone())
}

/// Runs `note`, which must not call PostgreSQL, if the level is traced in that much detail.
#[inline]
fn with<T>(root: Root, detail: Detail, note: impl FnOnce(&mut Trace) -> T) -> Option<T> {
    TRACES.with(|traces| {
        let mut traces = traces.try_borrow_mut().ok()?;
        let trace = traces.iter_mut().rfind(|trace| trace.detail >= detail && trace.covers(root))?;
        trace.statement = Some(root.statement());
        Some(note(trace))
    })
}

impl Trace {
    fn new(id: TraceId, detail: Detail, query: QueryMark) -> Self {
        Self {
            id,
            detail,
            query,
            statement: None,
            level_numbers: HashMap::new(),
            levels: Vec::new(),
            parents: HashMap::new(),
            has_served: false,
            is_cheap: false,
            relations: HashMap::new(),
            members: HashMap::new(),
            dominant: Vec::new(),
            recording: Rc::default(),
            top: None,
        }
    }

    /// The member, then each thing that it is part of: its parents, the subquery that has them,
    /// and so on outward.
    pub fn enclosing(&self, member: Member) -> impl Iterator<Item = Member> {
        let subquery = |mut level: usize| loop {
            let parent = self.levels[level].parent?;
            match self.levels[level].index_in_parent {
                Some(index) => return Some(Member { level: parent, index }),
                None => level = parent,
            }
        };
        std::iter::successors(Some(member), move |member| {
            self.parents.get(member).copied().or_else(|| subquery(member.level))
        })
    }

    fn covers(&self, root: Root) -> bool {
        if let Some(statement) = self.statement {
            return statement == root.statement();
        }
        self.query.is_of(root.outward().last().unwrap_or(root))
    }

    fn level(&mut self, root: Root) -> usize {
        if let Some(&level) = self.level_numbers.get(&root.id()) {
            return level;
        }
        let parent = root.parent().map(|parent| self.level(parent));
        self.level_numbers.insert(root.id(), self.levels.len());
        self.levels.push(Level { parent, index_in_parent: None });
        self.levels.len() - 1
    }

    fn estimate(&mut self, root: Root, rel: Rel) -> &mut Estimate {
        let level = self.level(root);
        // From 16 on, a join's set also has the indexes of its outer joins.
        let indexes = rel.members().filter(|&index| root.rel(index).is_some());
        self.relations.entry(indexes.map(|index| Member { level, index }).collect()).or_default()
    }

    fn add_member(&mut self, root: Root, rel: Rel) {
        let member = Member { level: self.level(root), index: rel.index() };
        self.members.insert(root.entry(rel).alias, member);
        if let Some(parent) = root.parent_of(rel) {
            self.parents.insert(member, Member { index: parent.index(), ..member });
        }
        if let Some(&level) = rel.subquery().and_then(|level| self.level_numbers.get(&level)) {
            self.levels[level].index_in_parent = Some(member.index);
        }
    }

    /// The rows of the join of all the level's relations.
    fn rows_of_level(&mut self, root: Root) -> Option<f64> {
        let level = self.level(root);
        let members: Vec<_> = root.base_rels().map(|rel| Member { level, index: rel.index() }).collect();
        self.relations.get(&members).map(|estimate| estimate.rows)
    }
}
