//! Synopses that follow their tables: a synopsis and the changes since give the next one.
//!
//! 1. Sum the changes of each key over the columns of its domain (`deltas`).
//! 2. Count them into the slots that stand (`in_place`). Where [`needs_all_members`], give the
//!    domain new slots instead, by its method (`by_degree`, `by_bin`).
//! 3. Rewrite each table around those (`table`, with `sample` or `histograms`), unless neither its
//!    rows nor its slots have changed.

mod by_bin;
mod by_degree;
mod changes;
mod deltas;
mod histograms;
mod in_place;
mod sample;
mod sampling;
mod slots;
mod table;

pub use changes::{ChangedRow, Changes, MOST_WORDS};

use crate::format::{Blob, Damage};
use crate::synopsis::{Domain, KeyMap, Method, Table};
use deltas::{Deltas, Member};

/// A table, and what has happened to it since its synopsis was made.
pub struct Tracked<'a> {
    pub table: Table<'a>,
    /// Best merged, or rows that came and went may enter the sample.
    pub changes: &'a Changes,
    /// For each key, the position of its domain.
    pub domains: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Standing<'a> {
    pub domain: Domain<'a>,
    /// The paper's method has none, nor has a domain of format 1.
    pub map: Option<&'a KeyMap>,
    /// Whether all tables of the domain take part, so that its keys may get other slots.
    pub has_all_members: bool,
}

pub enum DomainChange {
    None,
    /// The same slots, with other numbers of keys.
    Grown(Blob),
    /// Other slots, which line up only with the tables of this update. With the new key map.
    Relaid(Blob, Option<Blob>),
}

/// In the order of the input.
pub struct Updated {
    /// `None` for a table that stays as it is.
    pub tables: Vec<Option<Blob>>,
    pub domains: Vec<DomainChange>,
}

/// Whether these changes to one column may give keys of its domain other slots.
pub fn needs_all_members(standing: Standing<'_>, table: Table<'_>, key: usize, changes: &Changes) -> bool {
    standing.domain.method == Method::Paper
        || table.lines_up(key, standing.domain) && in_place::has_shifted(standing, Member { table, key, changes })
}

/// `origin` gives the host's record for a new synopsis, from the table's position and the changes
/// to the domains. `check_cancel` is called often; to cancel, unwind.
pub fn apply(
    tables: &[Tracked<'_>],
    domains: &[Standing<'_>],
    origin: &dyn Fn(usize, &[DomainChange]) -> Vec<u8>,
    check_cancel: &dyn Fn(),
) -> Result<Updated, Damage> {
    let mut members: Vec<Vec<Member<'_>>> = domains.iter().map(|_| Vec::new()).collect();
    // For each key of each table, its domain and its position among that domain's members.
    let mut places = Vec::new();
    for &Tracked { table, changes, domains: ref numbers } in tables {
        let mut enrol = |key: usize| {
            let number = *numbers.get(key)?;
            domains.get(number).filter(|Standing { domain, .. }| {
                table.lines_up(key, *domain) && table.sample().is_some() == (domain.method == Method::Default)
            })?;
            members[number].push(Member { table, key, changes });
            Some((number, members[number].len() - 1))
        };
        let enrolled: Option<Vec<_>> = (0..table.keys.len()).map(&mut enrol).collect();
        places.push(enrolled.filter(|key_places| key_places.len() == changes.keys()).ok_or(Damage::Malformed)?);
    }

    let update_domain = |(&standing, members): (&Standing<'_>, &Vec<Member<'_>>)| {
        let deltas = Deltas::new(members, check_cancel);
        match standing.domain.method {
            _ if !standing.has_all_members => in_place::update(standing, members, deltas),
            Method::Default => by_degree::update(standing, members, deltas, check_cancel),
            Method::Paper => by_bin::update(standing.domain, members, &deltas),
        }
    };
    let slots: Vec<slots::Slots> = domains.iter().zip(&members).map(update_domain).collect();
    let domains: Vec<DomainChange> =
        slots.iter().zip(domains).map(|(slots, &standing)| slots.change(standing)).collect();
    let update_table = |index: usize| {
        check_cancel();
        let (tracked, places) = (&tables[index], &places[index]);
        let is_relaid = places.iter().any(|&(domain, _)| matches!(domains[domain], DomainChange::Relaid(..)));
        let keys: Vec<_> = places.iter().map(|&(domain, member)| slots[domain].view(member)).collect();
        (is_relaid || !tracked.changes.is_empty())
            .then(|| table::update(tracked, &keys, is_relaid, origin(index, &domains)))
    };
    Ok(Updated { tables: (0..tables.len()).map(update_table).collect(), domains })
}
