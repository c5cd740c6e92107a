//! Moves a build's changes from the log into its state.
//!
//! The caller holds the build's lock. What is served is always made anew, from the blobs as they
//! were built and all the changes since.

use super::capture;
use crate::cache::binding::Binding;
use crate::pg::entry::error::Report;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::catalog;
use crate::pg::schema::relation::Relation;
use crate::store::folded::{self, Component};
use crate::store::log::{self, Source};
use crate::store::origin::{Activity, Described, Origin, Part};
use crate::store::{Kind, survey};
use hashbrown::HashMap;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use std::borrow::Cow;
use tkhist_core::format::{self, Blob, Damage};
use tkhist_core::synopsis::{Domain, DomainDescription, Table};
use tkhist_core::update::{self, Changes, Tracked};

/// What to do about a changed table that DDL has locked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    Wait,
    /// Raise an error.
    None,
}

/// A table that the log has news of.
struct Changed {
    component: Component,
    served: Described,
    layout: i64,
    /// Since the build.
    changes: Changes,
    /// The rows of each of the origin's parts, and whether the log has news of it.
    parts: Vec<(f64, bool)>,
    /// The changed rows that this fold took.
    taken: f64,
}

impl Changed {
    fn open(build: i64, table: Oid) -> Option<Self> {
        let address = folded::address(build, table)?;
        let (component, served) = (Component { build, stamp: address.stamp }, survey::describe(address).ok()?);
        Some(Self {
            component,
            layout: capture::layout(&served.origin),
            changes: folded_changes(component, table, served.table.keys.len()).ok()?,
            parts: served.origin.parts.iter().map(|part| (part.rows, false)).collect(),
            taken: 0.0,
            served,
        })
    }

    fn add(&mut self, source: Source, mut later: Changes) {
        let fits = source.layout == self.layout && later.keys() == self.changes.keys();
        let Some(index) = self.served.origin.part_index(source.part).filter(|_| fits) else { return };
        let (before, after) = (self.parts[index].0, later.rows_after(self.parts[index].0));
        self.taken += later.inserted + later.deleted + (1.0 - later.kept_share) * before;
        if later.kept_share == 0.0 {
            // Which keys a truncated partition had is not known, so all keys lose alike.
            self.parts[index].0 = 0.0;
            let others: f64 = self.parts.iter().map(|(rows, _)| rows).sum();
            later.kept_share = if others > 0.0 { others / (others + before) } else { 0.0 };
        }
        self.parts[index] = (after, true);
        self.changes.append(&later);
    }

    /// The origin with the changed parts as they are now, or the planner would add their growth again.
    fn origin(&self, table: Oid, built: &Origin, patience: Patience) -> Origin {
        let mut origin = self.served.origin.clone();
        // The sign of a column's rewrite is the old file number, which is about to be replaced.
        let binding = Binding::new(table, table, &self.served);
        for attribute in &mut origin.attributes {
            if binding.as_ref().is_none_or(|binding| binding.number_in_root(attribute.number).is_none()) {
                attribute.type_id = pg_sys::InvalidOid.to_u32();
            }
        }
        for (part, &(rows, _)) in origin.parts.iter_mut().zip(&self.parts).filter(|(_, (_, has_news))| *has_news) {
            *part = open(part.table.into(), patience).map_or(Part { rows, ..*part }, |open| Part::observe(&open, rows));
        }
        let updates = |(now, then): (&Part, &Part)| {
            let [now, then] = [now, then].map(|Part { activity: Activity { updated, .. }, .. }| *updated);
            (if now >= then { now - then } else { now }) as f64
        };
        let unknown = self.changes.inserted + origin.parts.iter().zip(&built.parts).map(updates).sum::<f64>();
        // Nor is it known which values the deleted rows had.
        let rows: f64 = origin.parts.iter().map(|part| part.rows).sum();
        let removed = built.parts.iter().map(|part| part.rows).sum::<f64>() + self.changes.inserted - rows;
        origin.tracked_share = (unknown.max(removed) / rows.max(1.0)).min(1.0);
        origin
    }
}

fn open(part: Oid, patience: Patience) -> Option<Relation> {
    if patience == Patience::Wait {
        return Relation::open(part);
    }
    let relation = Relation::open_briefly(part);
    if relation.is_none() && catalog::class(part).is_some() {
        Report::new(PgSqlErrorCode::ERRCODE_OBJECT_IN_USE, format!("table {} is locked", catalog::table_name(part)))
            .raise();
    }
    relation
}

fn folded_changes(component: Component, table: Oid, keys: usize) -> Result<Changes, Damage> {
    let changes = component.changes(table).map_or_else(|| Ok(Changes::new(keys)), |bytes| Changes::decode(&bytes))?;
    if changes.keys() == keys { Ok(changes) } else { Err(Damage::Malformed) }
}

/// Returns the number of changed rows that were folded. Changes that fit no state are dropped.
pub fn run(build: i64, patience: Patience) -> f64 {
    let mut tables: HashMap<Oid, Option<Changed>> = HashMap::new();
    log::take(build, |source, changes| {
        if let Some(table) = tables.entry(source.root).or_insert_with(|| Changed::open(build, source.root)) {
            table.add(source, changes);
        }
    });
    let mut tables: Vec<(Oid, Changed)> = tables.into_iter().filter_map(|(id, table)| Some((id, table?))).collect();
    tables.retain(|(_, table)| table.parts.iter().any(|&(_, has_news)| has_news));
    tables.sort_by_key(|(id, table)| (table.component, id.to_u32()));
    tables.iter_mut().for_each(|(_, table)| table.changes.merge());
    let fold = |changed: &[(Oid, Changed)]| match Scratch::new().run(|| fold_component(changed, patience)) {
        Ok(()) => changed.iter().map(|(_, table)| table.taken).sum(),
        Err(damage) => {
            let table = catalog::table_name(changed[0].0);
            Report::new(
                PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
                format!("tkhist cannot update its state for table {table}"),
            )
            .detail(format!("The tracked changes are dropped, because {damage}."))
            .hint("Rebuild the table's schema with tkhist_build.")
            .warn();
            0.0
        }
    };
    tables.chunk_by(|a, b| a.1.component == b.1.component).map(fold).fold(0.0, |all, rows| all + rows)
}

/// `changed` are the tables of one component that have news. New keys renumber the slots, so its
/// other tables are rewritten too.
fn fold_component(changed: &[(Oid, Changed)], patience: Patience) -> Result<(), Damage> {
    let component = changed[0].1.component;
    let (table_blobs, domain_blobs) = (component.as_built(Kind::Table), component.as_built(Kind::Domain));
    let describe_table = |(_, blob): &(u32, Blob)| Described::new(format::verify(blob)?);
    let built: Vec<Described> = table_blobs.iter().map(describe_table).collect::<Result<_, _>>()?;
    let domains: Vec<DomainDescription> =
        domain_blobs.iter().map(|(_, blob)| format::verify(blob)).collect::<Result<_, _>>()?;
    let is_numbered = |table: &Described| (table.origin.first_domain..).zip(&domain_blobs).all(|(n, blob)| n == blob.0);
    if !built.iter().all(is_numbered) {
        return Err(Damage::Malformed);
    }

    let mut news = Vec::new();
    for (&(object, _), built) in table_blobs.iter().zip(&built) {
        news.push(match changed.iter().find(|(id, _)| id.to_u32() == object) {
            Some((id, table)) => (Cow::Borrowed(&table.changes), table.origin(*id, &built.origin, patience)),
            None => (
                Cow::Owned(folded_changes(component, object.into(), built.table.keys.len())?),
                survey::describe(component.address(Kind::Table, object))?.origin,
            ),
        });
    }
    let tracked: Vec<Tracked<'_>> = (0..built.len())
        .map(|i| Tracked {
            table: Table::new(&built[i].table, &table_blobs[i].1),
            changes: &news[i].0,
            origin: news[i].1.encode(),
        })
        .collect();
    let domains: Vec<_> =
        domains.iter().zip(&domain_blobs).map(|(domain, (_, blob))| Domain::new(domain, blob)).collect();
    let updated = update::apply(&tracked, &domains, &|| {
        pg_sys::check_for_interrupts!();
    })?;

    let component = component.restamp();
    for (kind, built, updated) in
        [(Kind::Table, &table_blobs, updated.tables), (Kind::Domain, &domain_blobs, updated.domains)]
    {
        built.iter().zip(updated).for_each(|(&(object, _), blob)| component.serve(kind, object, &blob));
    }
    changed.iter().for_each(|(id, table)| component.put_changes(*id, table.changes.encode()));
    Ok(())
}
