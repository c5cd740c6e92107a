//! Synopses that follow their tables: what a build made, plus all the changes since.
//!
//! 1. Sum the changes of each key over the columns of its domain (`deltas`).
//! 2. Give the domain its new slots and counts, by its method (`by_degree`, `by_bin`).
//! 3. Rewrite each table around those (`table`, with `sample` or `histograms`).
//!
//! The result is never the input of a later update, so that its guesses do not pile up.

mod by_bin;
mod by_degree;
mod changes;
mod deltas;
mod histograms;
mod sample;
mod sampling;
mod slots;
mod table;

pub use changes::{ChangedRow, Changes, MOST_WORDS};

use crate::format::{Blob, Damage};
use crate::synopsis::{Domain, Method, Table};
use deltas::{Deltas, Member};

/// A table as it was built, and what happened to it since.
pub struct Tracked<'a> {
    pub table: Table<'a>,
    /// Best merged, or rows that came and went may enter the sample.
    pub changes: &'a Changes,
    /// The host's record for the new synopsis.
    pub origin: Vec<u8>,
}

/// In the order of the input.
pub struct Updated {
    pub tables: Vec<Blob>,
    pub domains: Vec<Blob>,
}

/// Updates the tables of one build and their domains, which the tables' keys number from 0.
/// `check_cancel` is called often; to cancel, unwind.
pub fn apply(tables: &[Tracked<'_>], domains: &[Domain<'_>], check_cancel: &dyn Fn()) -> Result<Updated, Damage> {
    let mut members: Vec<Vec<Member<'_>>> = domains.iter().map(|_| Vec::new()).collect();
    // For each key of each table, its domain and its position among that domain's members.
    let mut places = Vec::new();
    for &Tracked { table, changes, .. } in tables {
        let mut enrol = |key: usize| {
            let number = table.keys[key].domain as usize;
            domains.get(number).filter(|&&domain| {
                table.lines_up(key, domain) && table.sample().is_some() == (domain.method == Method::Default)
            })?;
            members[number].push(Member { table, key, changes });
            Some((number, members[number].len() - 1))
        };
        let own: Option<Vec<_>> = (0..table.keys.len()).map(&mut enrol).collect();
        places.push(own.filter(|own| own.len() == changes.keys()).ok_or(Damage::Malformed)?);
    }

    let update_domain = |(&domain, members): (&Domain<'_>, &Vec<Member<'_>>)| {
        let deltas = Deltas::new(members, check_cancel);
        match domain.method {
            Method::Default => by_degree::update(domain, members, deltas, check_cancel),
            Method::Paper => by_bin::update(domain, members, &deltas),
        }
    };
    let slots: Vec<slots::Slots> = domains.iter().zip(&members).map(update_domain).collect();
    let update_table = |(tracked, places): (&Tracked<'_>, &Vec<(usize, usize)>)| {
        check_cancel();
        let keys: Vec<_> = places.iter().map(|&(domain, member)| slots[domain].view(member)).collect();
        table::update(tracked, &keys)
    };
    Ok(Updated {
        tables: tables.iter().zip(&places).map(update_table).collect(),
        domains: slots.iter().zip(domains).map(|(slots, &domain)| slots.seal(domain)).collect(),
    })
}
