//! The view `tkhist_keys`, and who may see what is stored about a key.

use crate::cache::{TableState, lookup};
use crate::pg::data::value::Value;
use crate::pg::entry::call::sql_function;
use crate::pg::entry::error::Report;
use crate::pg::schema::{catalog, role};
use crate::store::{Address, Kind, domains, read, survey};
use crate::terms::term::Term;
use hashbrown::{HashMap, HashSet};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use tkhist_core::synopsis::{Domain, Table};

sql_function! {
    fn tkhist_key_rows(call) {
        // A key can be in the builds of several schemas. Its table's own speaks for it.
        let mut all = survey::all();
        all.sort_by_key(|state| (state.address.object, !state.is_home));
        let (mut rows, mut seen, mut domains) = (Vec::new(), HashSet::new(), HashMap::new());
        for address in all.iter().map(|state| state.address) {
            let id = Oid::from(address.object);
            let Some(state) = catalog::class(id).and_then(|_| TableState::open(address).ok()) else { continue };
            let Some(binding) = lookup::binding(id, &state) else { continue };
            for key in (0..binding.keys.len()).filter(|&key| binding.keys[key].is_some()) {
                let terms = state.origin().key_terms(key);
                if !seen.insert((id, terms.clone())) {
                    continue;
                }
                let next = domains.len() + 1;
                let number = *domains.entry(state.domain_address(key)).or_insert(next);
                if role::may_read_all_rows(id, terms.iter().flat_map(Term::inputs).copied()) {
                    rows.extend(row(&state, key, &terms, number));
                }
            }
        }
        call.returns_rows(rows)
    }
}

fn row(state: &TableState, key: usize, terms: &[Term], domain_number: usize) -> Option<Vec<Value>> {
    let (id, table, domain) = (Oid::from(state.address.object), state.table(), state.open_domain(key).ok()?);
    let containers = containers(table, key, domain.domain());
    Some(vec![
        id.into(),
        terms.iter().map(|term| term.name(id)).collect(),
        domain_number.into(),
        table.keys[key].is_unique.into(),
        containers.len().into(),
        containers.iter().map(Vec::len).sum::<usize>().into(),
        containers.iter().map(Vec::len).max().into(),
        table.error_bound(key, domain.domain()).into(),
    ])
}

/// For each bin, the slots and rows of its top keys, the most frequent first.
pub(super) fn containers(table: Table<'_>, key: usize, domain: Domain<'_>) -> Vec<Vec<(usize, f32)>> {
    let mut containers = vec![Vec::new(); domain.bins.count.into()];
    for (slot, rows) in table.top_keys(key, domain) {
        containers[domain.key_of(slot).map_or(0, |key| domain.bins.of(key))].push((slot, rows));
    }
    containers.iter_mut().for_each(|container| container.sort_by(|a, b| b.1.total_cmp(&a.1)));
    containers
}

/// Whether the current role could select every key of the domain, from all tables that have it.
pub(super) fn may_read_domain(domain: Address) -> bool {
    let members = match domain.kind {
        Kind::Domain => domains::members(domain.build),
        _ => read::rows(domain.build, Kind::Table, None, |row| (domain.build, row.root())),
    };
    members.into_iter().all(|(build, table)| {
        let Some((address, Ok(described))) = read::table(build, table) else { return false };
        let keys = described.origin.keys.iter().enumerate();
        keys.filter(|&(key, _)| described.domain_address(address, key) == domain)
            .all(|(_, numbers)| role::may_read_all_rows(table, described.origin.inputs_of(numbers.iter().copied())))
    })
}

pub(super) fn refuse(table: Oid) -> ! {
    Report::new(
        PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!("permission denied for the stored values of table {}", catalog::table_name(table)),
    )
    .detail("They are shown only to a role that could select those columns from every row of the table.")
    .hint("Use a role that has SELECT on the table itself and is not subject to its row-level security.")
    .raise()
}
