//! The view `tkhist_status`. It reads descriptions only, and loads nothing into shared memory.

use crate::cache::damage;
use crate::cache::health::Health;
use crate::cache::shared::Room;
use crate::pg::data::value::Value;
use crate::pg::entry::call::sql_function;
use crate::pg::schema::catalog;
use crate::store::survey::{self, Surveyed};
use crate::store::{Address, read};
use hashbrown::HashMap;
use pgrx::pg_sys::Oid;
use tkhist_core::synopsis::Body;

sql_function! {
    fn tkhist_status_rows(call) {
        // A table that other schemas refer to is in their builds too. Its own speaks for it.
        let mut all = survey::all();
        all.sort_by_key(|state| (state.address.object, !state.is_home));
        let tables = all.chunk_by(|a, b| a.address.object == b.address.object);
        let room = Room::survey();
        let versions = survey::domain_versions();
        let total = |states: &[Surveyed]| states.iter().map(|state| state.bytes).sum();
        call.returns_rows(tables.filter_map(|states| row(&states[0], total(states), &versions, &room)))
    }
}

fn row(state: &Surveyed, bytes: i64, versions: &HashMap<Address, (i64, usize)>, room: &Room) -> Option<Vec<Value>> {
    let table = Oid::from(state.address.object);
    catalog::class(table)?;
    let described = read::table(state.address.build, table)?.1.ok();
    let health = match &described {
        Some(described) => Some(Health::of(table, described)?),
        None => None,
    };
    let domain = |address: Address| {
        let &(stamp, bytes) = versions.get(&Address { stamp: 0, ..address })?;
        Some((Address { stamp, ..address }, bytes))
    };
    let domains = described.iter().flat_map(|described| {
        (0..described.table.keys.len()).map(|key| domain(described.domain_address(state.address, key)))
    });
    let blobs: Option<Vec<_>> = domains.chain([Some((state.address, state.own_bytes))]).collect();
    let blobs = blobs.filter(|blobs| !blobs.iter().any(|(address, _)| damage::is_noted(address.stamp)));
    let status = match (blobs, &health) {
        (None, _) | (_, None) => "unreadable",
        (Some(blobs), _) if !blobs.iter().all(|&(address, bytes)| room.takes(address, bytes)) => "memory full",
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
