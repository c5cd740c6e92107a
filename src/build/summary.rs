//! What `tkhist_build` tells the user.

use super::options::BuildOptions;
use super::shape::{MAX_COLUMNS, Shape};
use super::source::{Reading, Tables};
use crate::pg::data::cells::MAX_VALUE_BYTES;
use crate::pg::schema::catalog;
use hashbrown::{HashMap, HashSet};
use pgrx::pg_sys::Oid;
use tkhist_core::build::Outcome;

/// A list in a note names this many items.
const MOST_NAMES: usize = 8;
const MOST_NOTES: usize = 40;

#[derive(Default)]
pub struct Summary {
    pub notes: Vec<String>,
    domains: HashSet<i64>,
    /// The rows and the join keys of each table. One that is read twice counts once.
    tables: HashMap<Oid, (f64, usize)>,
    /// Of each table's and each domain's blob.
    bytes: HashMap<i64, usize>,
    top_k: usize,
    keys_sampled: bool,
}

impl Summary {
    pub fn add(&mut self, source: &Tables<'_>, outcome: &Outcome) {
        self.domains.extend(source.job.domains.iter().map(|domain| domain.layout.domain));
        self.bytes.extend(source.bytes.take());
        self.top_k = self.top_k.max(outcome.top_k);
        self.keys_sampled |= outcome.keys_sampled;
        for (table, Reading { shape, is_void, rows, .. }) in source.readings.iter().enumerate() {
            if is_void.get() {
                self.notes.push(format!(
                    "Left out {}: it was altered or dropped meanwhile.",
                    catalog::table_name(shape.table)
                ));
                continue;
            }
            self.tables.insert(shape.table, (rows.get(), shape.keys.len()));
            let too_wide = outcome
                .too_wide
                .iter()
                .filter(|(owner, _)| *owner == table)
                .map(|&(_, column)| shape.columns[column].number);
            self.left_out(shape, &shape.left_out, &format!("a table keeps at most {MAX_COLUMNS} columns"));
            self.left_out(
                shape,
                &too_wide.collect::<Vec<_>>(),
                &format!("values are wider than {MAX_VALUE_BYTES} bytes"),
            );
        }
    }

    pub fn text(mut self, options: &BuildOptions) -> String {
        let headline = format!(
            "Built {} ({:.0} rows) with {} in {}: {} kB.",
            counted(self.tables.len(), "table"),
            self.tables.values().fold(0.0, |all, table| all + table.0),
            counted(self.tables.values().map(|table| table.1).sum(), "join key"),
            counted(self.domains.len(), "domain"),
            self.bytes.values().sum::<usize>().div_ceil(1024)
        );
        if self.notes.len() > MOST_NOTES {
            let more = self.notes.split_off(MOST_NOTES).len();
            self.notes.push(format!("And {more} more notes like these."));
        }
        if let Some(epsilon) = options.core.epsilon {
            self.notes.push(format!(
                "For epsilon {epsilon}, top_k is {}. tkhist_keys shows the bound that each key reached.",
                self.top_k
            ));
        } else if !self.domains.is_empty() && self.top_k < options.core.top_k {
            self.notes.push(format!("top_k was lowered to {}, since a domain has at most 65536 slots.", self.top_k));
        }
        if self.keys_sampled {
            self.notes.push("Rare keys were sampled to stay within maintenance_work_mem.".to_owned());
        }
        [headline].into_iter().chain(self.notes).collect::<Vec<_>>().join("\n")
    }

    fn left_out(&mut self, shape: &Shape, columns: &[i16], why: &str) {
        let mut names: Vec<String> = columns.iter().take(MOST_NAMES).map(|&number| shape.column_name(number)).collect();
        if columns.len() > MOST_NAMES {
            names.push(format!("and {} more", columns.len() - MOST_NAMES));
        }
        if !names.is_empty() {
            self.notes.push(format!("Left out of {}: {} ({why}).", catalog::table_name(shape.table), names.join(", ")));
        }
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
