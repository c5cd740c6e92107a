//! Moves changes from the log into the state. The caller holds the build's lock.
//!
//! Only the changed tables are rewritten, unless their changes give keys other slots. Then all
//! tables of that domain are, in whichever build.

use crate::cache::lookup;
use crate::pg::entry::error::Report;
use crate::pg::process::memory::Scratch;
use crate::pg::schema::catalog;
use crate::pg::schema::relation::Relation;
use crate::store::domains::{self, Loaded};
use crate::store::layout_id::LayoutId;
use crate::store::log::{self, Source};
use crate::store::new_table::NewTable;
use crate::store::origin::{KeyOrigin, Origin, Part};
use crate::store::read::Whole;
use crate::store::{Kind, builds, format_1, survey};
use hashbrown::{HashMap, HashSet};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use tkhist_core::format::Damage;
use tkhist_core::synopsis::Method;
use tkhist_core::update::{self, Changes, DomainChange, Standing, Tracked};

/// A fold gives keys other slots only if the domain's tables are in at most this many builds. The
/// worker lays out larger ones anew.
const MOST_BUILDS: usize = 16;

/// What to do about a changed table that DDL has locked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    Wait,
    /// Raise an error.
    None,
}

/// A table that takes part in a fold.
struct Member {
    build: i64,
    table: Oid,
    stored: Whole,
    layout: i64,
    changes: Changes,
    /// The rows of each of the origin's parts, and whether the log has news of it.
    parts: Vec<(f64, bool)>,
    /// The changed rows that this fold took.
    taken: f64,
}

impl Member {
    fn open(build: i64, table: Oid) -> Option<Self> {
        let stored = Whole::read(build, table)?.inspect_err(|&damage| warn(table, damage)).ok()?;
        let origin = &stored.described.origin;
        if origin.domains.len() != origin.keys.len() {
            return None;
        }
        let (layout, changes) = (origin.key_signature(), Changes::new(origin.keys.len()));
        let parts = origin.parts.iter().map(|part| (part.rows, false)).collect();
        Some(Self { build, table, stored, layout, changes, parts, taken: 0.0 })
    }

    fn layouts(&self) -> impl Iterator<Item = LayoutId> {
        self.stored.described.origin.domains.iter().map(|key| key.layout)
    }

    fn add(&mut self, source: Source, mut later: Changes) {
        let fits = source.layout == self.layout && later.keys() == self.changes.keys();
        let Some(index) = self.stored.described.origin.part_index(source.part).filter(|_| fits) else { return };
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
    fn origin(&self, patience: Patience) -> Origin {
        let (earlier, mut origin) = (&self.stored.described.origin, self.stored.described.origin.clone());
        if self.changes.is_empty() {
            return origin;
        }
        // The sign of a column's rewrite is the old file number, which is about to be replaced.
        let binding = lookup::bind(self.table, self.table, &self.stored.described);
        for attribute in &mut origin.attributes {
            if binding.as_ref().is_none_or(|binding| binding.number_in_root(attribute.number).is_none()) {
                attribute.type_id = pg_sys::InvalidOid.to_u32();
            }
        }
        for (part, &(rows, _)) in origin.parts.iter_mut().zip(&self.parts).filter(|(_, (_, has_news))| *has_news) {
            *part = open(part.table.into(), patience).map_or(Part { rows, ..*part }, |open| Part::observe(&open, rows));
        }
        let updates = |(now, then): (&Part, &Part)| {
            let [now, then] = [now, then].map(|part| part.activity.updated);
            (if now >= then { now - then } else { now }) as f64
        };
        let unknown = self.changes.inserted + origin.parts.iter().zip(&earlier.parts).map(updates).sum::<f64>();
        // Nor is it known which values the deleted rows had.
        let [rows, rows_before] =
            [&origin, earlier].map(|origin| origin.parts.iter().map(|part| part.rows).sum::<f64>());
        let removed = rows_before + self.changes.inserted - rows;
        origin.tracked_share = ((earlier.tracked_share * rows_before + unknown.max(removed)) / rows.max(1.0)).min(1.0);
        origin
    }
}

fn open(part: Oid, patience: Patience) -> Option<Relation> {
    if patience == Patience::Wait {
        return Relation::open_for_now(part);
    }
    let relation = Relation::open_briefly(part);
    if relation.is_none() && catalog::class(part).is_some() {
        Report::new(PgSqlErrorCode::ERRCODE_OBJECT_IN_USE, format!("table {} is locked", catalog::table_name(part)))
            .raise();
    }
    relation
}

fn warn(table: Oid, damage: Damage) {
    Report::new(
        PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
        format!("tkhist cannot update its state for table {}", catalog::table_name(table)),
    )
    .detail(format!("The tracked changes are dropped, because {damage}."))
    .hint("Rebuild the table's schema with tkhist_build.")
    .warn();
}

/// Returns the number of changed rows that were folded. Changes that fit no state are dropped.
pub fn run(build: i64, roots: &[Oid], patience: Patience) -> f64 {
    format_1::convert(build);
    let mut tables: HashMap<Oid, Option<Member>> = HashMap::new();
    log::take(build, roots, |source, changes| {
        if let Some(table) = tables.entry(source.root).or_insert_with(|| Member::open(build, source.root)) {
            table.add(source, changes);
        }
    });
    let mut members: Vec<Member> = tables.into_values().flatten().filter(|member| !member.changes.is_empty()).collect();
    members.sort_by_key(|member| member.table.to_u32());
    members.iter_mut().for_each(|member| member.changes.merge());

    let mut fold = Fold::default();
    members.into_iter().for_each(|member| _ = fold.admit(member));
    let Some(first) = fold.members.first().map(|member| member.table) else { return 0.0 };
    let taken = fold.members.iter().map(|member| member.taken).sum();
    fold.gather_domains();
    Scratch::new().run(|| fold.apply(patience)).inspect_err(|&damage| warn(first, damage)).map_or(0.0, |()| taken)
}

struct Layout {
    id: LayoutId,
    loaded: Loaded,
    /// Whether the changes call for other slots.
    has_shifted: bool,
    has_all_members: bool,
}

impl Layout {
    fn standing(&self) -> Standing<'_> {
        Standing { domain: self.loaded.domain(), map: self.loaded.map.as_ref(), has_all_members: self.has_all_members }
    }
}

#[derive(Default)]
struct Fold {
    members: Vec<Member>,
    layouts: Vec<Layout>,
    positions: HashMap<LayoutId, usize>,
}

impl Fold {
    /// False if one of the table's layouts cannot be read.
    fn admit(&mut self, member: Member) -> bool {
        for id in member.layouts() {
            if !self.positions.contains_key(&id) {
                let Ok(loaded) = Loaded::new(id).inspect_err(|&damage| warn(member.table, damage)) else {
                    return false;
                };
                self.positions.insert(id, self.layouts.len());
                self.layouts.push(Layout { id, loaded, has_shifted: false, has_all_members: false });
            }
        }
        for (key, id) in member.layouts().enumerate().filter(|_| !member.changes.is_empty()) {
            let layout = &mut self.layouts[self.positions[&id]];
            layout.has_shifted |=
                update::needs_all_members(layout.standing(), member.stored.table(), key, &member.changes);
        }
        self.members.push(member);
        true
    }

    /// Adds the other tables of each domain that needs other slots, where their builds are free.
    fn gather_domains(&mut self) {
        let mut present: HashSet<(i64, Oid)> = self.members.iter().map(|member| (member.build, member.table)).collect();
        for index in (0..self.layouts.len()).filter(|&index| self.layouts[index].has_shifted).collect::<Vec<_>>() {
            let links = domains::members(self.layouts[index].id.domain);
            let owners: HashSet<i64> = links.iter().map(|&(build, _)| build).collect();
            if owners.len() <= MOST_BUILDS && owners.iter().all(|&build| builds::lock(build, false)) {
                // One that cannot be read has lost its joins already.
                let absent = links.into_iter().filter(|&link| present.insert(link));
                absent
                    .filter_map(|(build, table)| Member::open(build, table))
                    .for_each(|member| _ = self.admit(member));
                self.layouts[index].has_all_members = true;
            }
        }
    }

    fn apply(&self, patience: Patience) -> Result<(), Damage> {
        let next_ids: Vec<LayoutId> = self.layouts.iter().map(|layout| layout.id.next()).collect();
        let origins: Vec<Origin> = self.members.iter().map(|member| member.origin(patience)).collect();
        let origin = |member: usize, changes: &[DomainChange]| {
            let mut origin = origins[member].clone();
            for key in &mut origin.domains {
                let index = self.positions[&key.layout];
                let Layout { loaded, has_shifted, has_all_members, .. } = &self.layouts[index];
                if matches!(changes[index], DomainChange::Relaid(..)) {
                    *key = KeyOrigin {
                        layout: next_ids[index],
                        is_patched: loaded.domain().method == Method::Default,
                        ..*key
                    };
                }
                key.has_shifted |= *has_shifted && !has_all_members;
            }
            origin
        };
        let tracked = self.members.iter().map(|member| Tracked {
            table: member.stored.table(),
            changes: &member.changes,
            domains: member.layouts().map(|id| self.positions[&id]).collect(),
        });
        let standing: Vec<_> = self.layouts.iter().map(Layout::standing).collect();
        let encoded = |member: usize, changes: &[DomainChange]| origin(member, changes).encode();
        let updated = update::apply(&tracked.collect::<Vec<_>>(), &standing, &encoded, &|| {
            pg_sys::check_for_interrupts!();
        })?;

        for ((change, layout), &next) in updated.domains.iter().zip(&self.layouts).zip(&next_ids) {
            match change {
                DomainChange::None => {}
                DomainChange::Grown(blob) => domains::grow(layout.id, blob),
                DomainChange::Relaid(blob, map) => {
                    domains::put(next, Kind::Domain, layout.loaded.root, blob);
                    map.iter().for_each(|map| domains::put(next, Kind::KeyMap, layout.loaded.root, map));
                }
            }
        }
        for (index, (&Member { build, table, ref stored, .. }, blob)) in
            self.members.iter().zip(&updated.tables).enumerate()
        {
            let Some(blob) = blob else { continue };
            let ((family, is_home), origin) = (survey::family(build, table), origin(index, &updated.domains));
            NewTable { build, table, is_home, family: &family, origin: &origin, blob, built_at: stored.built_at }.put();
        }
        Ok(())
    }
}
