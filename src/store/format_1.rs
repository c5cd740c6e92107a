//! Turns a build's state of format 1 into format 2, before anything changes it. The planner reads
//! either as it is.
//!
//! Format 1 filed domains under their build, and kept the blobs as built and all tracked changes
//! beside the blobs that it served. Those served become the state.

use super::domains;
use super::layout_id::LayoutId;
use super::new_table::NewTable;
use super::origin::{Described, KeyOrigin};
use super::read::Whole;
use super::{Kind, read, survey, tables};
use hashbrown::HashMap;

/// The caller holds the build's lock. What cannot be read is left for a rebuild to replace.
pub fn convert(build: i64) {
    let old = read::rows(build, Kind::DomainOfFormat1, None, |row| row.object());
    if old.is_empty() {
        return;
    }
    let mut layouts = HashMap::new();
    for number in old {
        // The numbers are in the order that the sketches of pairs were made for.
        let id = *layouts.entry(number).or_insert(LayoutId::of_new_domain(number as u16));
        let stored = read::rows(build, Kind::DomainOfFormat1, Some(number), |row| (row.root(), row.blob()));
        stored.iter().for_each(|(root, blob)| domains::put(id, Kind::Domain, *root, blob));
    }
    for table in read::rows(build, Kind::Table, None, |row| row.root()) {
        let convert = || {
            let Whole { blob, described: Described { table: mut description, mut origin }, built_at } =
                Whole::read(build, table)?.ok()?;
            let layout =
                |domain: u32| layouts.get(&origin.first_domain.wrapping_add(domain)).copied().map(KeyOrigin::new);
            origin.domains = description.keys.iter().map(|key| layout(key.domain)).collect::<Option<_>>()?;
            description.origin = origin.encode();
            let (blob, (family, is_home)) = (blob.redescribe(&description).ok()?, survey::family(build, table));
            NewTable { build, table, is_home, family: &family, origin: &origin, blob: &blob, built_at }.put();
            Some(())
        };
        convert();
    }
    let sql = "SELECT ctid FROM tkhist_internal.state WHERE build = $1 AND kind BETWEEN 2 AND 5";
    tables::delete(tables::STATE, sql, &[build.into()], true);
}
