//! Finds the relation that each scan and join of a plan produces, among those that were traced.
//!
//! A join node does not name its relations, and the planner removes the nodes of subqueries and of
//! parents with one child. So a join is known by the scans beneath it: it is the traced join whose
//! members enclose just those.

use crate::pg::executor::plan::{Role, Tree};
use crate::planner::trace::{Member, Trace, Verdict};
use crate::settings;
use hashbrown::{HashMap, HashSet};
use pgrx::pg_sys;
use tkhist_estimate::Reason;

/// A scan, join or append of the plan.
pub struct Matched<'t> {
    /// Its position in the tree.
    pub node: usize,
    /// Its key among the trace's relations, if it has one.
    pub relation: Option<&'t Vec<Member>>,
    /// Its relations, as indexes in the plan's range table.
    pub indexes: Vec<usize>,
}

#[derive(Clone, Default)]
struct Beneath {
    /// Range table indexes.
    scans: Vec<usize>,
    /// Whether some join has a side with no scan, such as one that was proved empty.
    has_blank: bool,
}

pub fn match_nodes<'t>(tree: &Tree, trace: &'t Trace) -> Vec<Matched<'t>> {
    let member = |index: usize| trace.members.get(&tree.entry(index).eref).copied();
    let index_of: HashMap<Member, usize> =
        (1..tree.range_table_size()).filter_map(|index| Some((member(index)?, index))).collect();
    let enclosing = |&index: &usize| member(index).into_iter().flat_map(|member| trace.enclosing(member));
    let beneath = scans_beneath(tree, |index| member(index).is_some());
    let scans =
        tree.nodes.iter().zip(&beneath).filter(|(node, _)| matches!(node.role(), Role::Scan(_) | Role::Delegated(_)));
    let scanned: HashSet<Member> = scans.flat_map(|(_, below)| &below.scans).flat_map(enclosing).collect();

    let named = |indexes: &[usize]| {
        let members: Vec<Member> = indexes.iter().filter_map(|&index| member(index)).collect();
        trace.relations.get_key_value(&members).map(|(key, _)| key)
    };
    let joining = |below: &Beneath| {
        let mut enclosed: HashMap<Member, usize> = HashMap::new();
        below.scans.iter().flat_map(enclosing).for_each(|member| *enclosed.entry(member).or_default() += 1);
        let fits = |members: &&Vec<Member>| {
            let mut blanks = members.iter().filter(|member| !enclosed.contains_key(*member)).peekable();
            members.len() > 1
                && members.iter().filter_map(|member| enclosed.get(member)).sum::<usize>() == below.scans.len()
                && (below.has_blank || blanks.peek().is_none())
                && blanks.all(|member| !scanned.contains(member))
        };
        // Inner levels and partitions have the higher numbers, and are the closer fit.
        let closeness =
            |members: &&Vec<Member>| (members[0].level, members.len(), members.iter().map(|m| m.index).sum::<usize>());
        trace.relations.keys().filter(|_| !below.scans.is_empty()).filter(fits).max_by_key(closeness)
    };

    let matched = tree.nodes.iter().zip(&beneath).enumerate().filter_map(|(position, (node, below))| {
        pg_sys::check_for_interrupts!();
        let relation = match node.role() {
            Role::Scan(index) => named(&[index]),
            Role::Join => joining(below),
            Role::Append(indexes) => Some(named(&indexes)?),
            Role::Delegated(_) => None,
            Role::Other => return None,
        };
        let indexes = match relation {
            Some(members) => members.iter().filter_map(|member| index_of.get(member).copied()).collect(),
            None => below.scans.clone(),
        };
        Some(Matched { node: position, relation, indexes })
    });
    matched.collect()
}

fn scans_beneath(tree: &Tree, is_traced: impl Fn(usize) -> bool) -> Vec<Beneath> {
    let mut beneath = vec![Beneath::default(); tree.nodes.len()];
    for (position, node) in tree.nodes.iter().enumerate().rev() {
        match node.role() {
            Role::Scan(index) => beneath[position] = Beneath { scans: vec![index], has_blank: false },
            Role::Delegated(indexes) => {
                beneath[position].scans = indexes.into_iter().filter(|&i| is_traced(i)).collect()
            }
            _ => {}
        }
        if let Some(parent) = node.parent.filter(|_| !node.is_subplan) {
            let child = beneath[position].clone();
            let is_blank = child.scans.is_empty() && matches!(tree.nodes[parent].role(), Role::Join);
            beneath[parent].has_blank |= child.has_blank || is_blank;
            beneath[parent].scans.splice(..0, child.scans);
        }
    }
    beneath
}

impl Matched<'_> {
    /// Whether the estimate is tkhist's, and why it or a part of it is PostgreSQL's.
    pub fn verdict(&self, tree: &Tree, trace: &Trace) -> (bool, Option<&'static str>) {
        let is_table = |&index: &usize| tree.entry(index).rtekind == pg_sys::RTEKind::RTE_RELATION;
        let reason = match self.relation.map(|relation| trace.relations[relation].verdict) {
            Some(Some(Verdict { source: Some(_), reason, .. })) => return (true, reason.map(Reason::text)),
            _ if !settings::ENABLED.get() => "tkhist.enabled is off",
            _ if trace.is_cheap => Reason::Cheap.text(),
            None => "not a scan or join that the planner sized",
            _ if !self.indexes.iter().any(is_table) => "not a table",
            Some(verdict) => verdict.and_then(|verdict| verdict.reason).unwrap_or(Reason::NoState).text(),
        };
        (false, Some(reason))
    }
}
