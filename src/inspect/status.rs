//! The view `tkhist_status`.

use crate::cache::TableState;
use crate::cache::health::Health;
use crate::pg::data::value::Value;
use crate::pg::entry::call::sql_function;
use crate::pg::schema::catalog;
use crate::reason::Reason;
use crate::store::survey::{self, Surveyed};
use pgrx::pg_sys::Oid;
use tkhist_core::synopsis::Body;

sql_function! {
    fn tkhist_status_rows(call) {
        // A table that other schemas refer to is in their builds too. Its own speaks for it.
        let mut all = survey::all();
        all.sort_by_key(|state| (state.address.object, !state.is_home));
        let tables = all.chunk_by(|a, b| a.address.object == b.address.object);
        call.returns_rows(tables.filter_map(|states| row(&states[0], states.iter().map(|state| state.bytes).sum())))
    }
}

fn row(state: &Surveyed, bytes: i64) -> Option<Vec<Value>> {
    let table = Oid::from(state.address.object);
    catalog::class(table)?;
    let described = survey::describe(state.address).ok();
    let health = match &described {
        Some(described) => Some(Health::of(table, described)?),
        None => None,
    };
    let open_all =
        |state: TableState| (0..state.table().keys.len()).try_for_each(|key| state.open_domain(key).map(drop));
    let status = match (TableState::open(state.address).and_then(open_all), &health) {
        (Err(Reason::MemoryFull), _) => "memory full",
        (Err(Reason::Unreadable), _) | (_, None) => "unreadable",
        (_, Some(health)) if health.freshness.is_too_stale() => "stale",
        (_, Some(health)) if health.has_changed_columns => "columns changed",
        _ => "ready",
    };
    let described = described.as_ref().map(|described| &described.table);
    Some(vec![
        table.into(),
        status.into(),
        described.map(|table| if matches!(table.body, Body::Sample(_)) { "default" } else { "paper" }).into(),
        described.map(|table| table.rows.round() as i64).into(),
        health.map(|health| (health.freshness.changed_share() * 1000.0).round() / 1000.0).into(),
        described.map(|table| table.keys.len()).into(),
        bytes.into(),
        state.built_at.clone(),
    ])
}
