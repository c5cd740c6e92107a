//! The function `tkhist_histogram`.

use super::explain::hundredths;
use super::keys;
use crate::cache::{TableState, lookup};
use crate::joins;
use crate::pg::data::cells::{ColumnType, KeyFamily, KeyType};
use crate::pg::data::text;
use crate::pg::data::value::Value;
use crate::pg::entry::call::sql_function;
use crate::pg::entry::error::Report;
use crate::pg::schema::relation::Relation;
use crate::pg::schema::{catalog, role};
use crate::planner::trace::dominant::key_text;
use crate::terms::term::Term;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, Oid};
use std::ops::Range;
use tkhist_core::key::{self, Bins};
use tkhist_core::synopsis::{Cell, NULL_CODE, NULL_SLOT};
use tkhist_estimate::Reason;

const BAR_WIDTH: f64 = 30.0;
/// A filter column with more values than this is shown in ranges of about equal rows.
const MOST_VALUES: usize = 50;
const RANGES: f64 = 20.0;
const MOST_VALUE_BYTES: usize = 60;

#[derive(Default)]
struct Line {
    kind: &'static str,
    bin: Option<usize>,
    value: Option<String>,
    rows: f64,
    /// NV and NDV.
    background: Option<(f64, f64)>,
}

sql_function! {
    fn tkhist_histogram(call) {
        let table = call.required(0, "table_name").oid().unwrap_or_default();
        let names = call.required(1, "column_name");
        let names = if names.text().is_some() { std::slice::from_ref(names) } else { names.list() };
        let terms = terms(table, names);
        if !role::may_read_all_rows(table, terms.iter().flat_map(Term::inputs).copied()) {
            keys::refuse(table);
        }
        // The lock keeps the columns' types as they are while their values are printed.
        let _locked = Relation::open(table);
        let lines = lines(table, &terms);
        let longest = lines.iter().map(|line| line.rows).fold(1.0, f64::max);
        call.returns_rows(lines.into_iter().map(|line| row(line, longest)))
    }
}

fn row(line: Line, longest: f64) -> Vec<Value> {
    vec![
        line.kind.into(),
        line.bin.map(|bin| bin + 1).into(),
        line.value.into(),
        (line.rows.round() as i64).into(),
        line.background.map(|(rows, _)| rows.round() as i64).into(),
        line.background.map(|(_, keys)| keys.round() as i64).into(),
        line.background.filter(|&(_, keys)| keys > 0.0).map(|(rows, keys)| hundredths(rows / keys)).into(),
        "#".repeat((BAR_WIDTH * line.rows / longest).round() as usize).into(),
    ]
}

fn terms(table: Oid, names: &[Value]) -> Vec<Term> {
    if catalog::class(table).is_none() {
        Report::new(
            PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE,
            format!("table with OID {} does not exist", table.to_u32()),
        )
        .hint("tkhist_status lists the tables that have state.")
        .raise();
    }
    if names.is_empty() || names.iter().any(Value::is_null) {
        Report::invalid_argument("the list of columns is empty or has a null")
            .hint("Pass the columns of a key, as tkhist_keys lists them.")
            .raise();
    }
    let term = |name: &str| {
        joins::written_term(table, name).unwrap_or_else(|| {
            let message = format!("column \"{name}\" of table {} does not exist", catalog::table_name(table));
            Report::new(PgSqlErrorCode::ERRCODE_UNDEFINED_COLUMN, message)
                .hint("Pass the name without quotes, or an array of names for a key of several columns.")
                .raise()
        })
    };
    names.iter().filter_map(Value::text).map(term).collect()
}

/// From the first build that has these columns as a key, or else as a filter column.
fn lines(table: Oid, terms: &[Term]) -> Vec<Line> {
    let states = own_states(table);
    let bound = || states.iter().filter_map(|state| Some((state, lookup::binding(table, state)?)));
    let is_asked = |key: &[Term]| key.len() == terms.len() && key.iter().all(|term| terms.contains(term));
    let as_key = bound().find_map(|(state, binding)| {
        let mut keys = (0..binding.keys.len()).filter(|&key| binding.keys[key].is_some());
        Some(key_lines(table, state, keys.find(|&key| is_asked(&state.origin().key_terms(key)))?))
    });
    let as_filter = || {
        let [term] = terms else { return None };
        bound().find_map(|(state, binding)| {
            let attribute =
                state.origin().attributes.iter().find(|attribute| state.origin().term(attribute.number) == *term)?;
            let column = binding.column(attribute.number)?;
            Some(filter_lines(state, column, ColumnType::new(attribute.type_id.into(), attribute.collation.into())))
        })
    };
    as_key.or_else(as_filter).unwrap_or_else(|| {
        let names: Vec<String> = terms.iter().map(|term| term.name(table)).collect();
        let (names, table) = (names.join(", "), catalog::table_name(table));
        let report = unavailable(format!("tkhist stores no histogram of {table} ({names})"));
        match terms {
            [Term::Expression(_)] => report
                .detail("An expression has a histogram only if it is a part of a join key.")
                .hint("tkhist_keys lists the keys."),
            [_] => report
                .detail("The build left the column out, or the column has been added or changed since.")
                .hint("Run tkhist_build again; its summary says what it leaves out."),
            _ => report
                .detail("Several columns have a histogram only if together they are a join key.")
                .hint("tkhist_keys lists the keys."),
        }
        .raise()
    })
}

/// The table's state in each build, that of its own schema first.
fn own_states(table: Oid) -> Vec<TableState> {
    let mut memberships = lookup::memberships(table).unwrap_or_else(|reason| unreadable(table, reason)).to_vec();
    memberships.sort_by_key(|membership| !membership.is_home);
    let as_root = memberships.iter().filter(|membership| membership.root() == table);
    let states: Vec<TableState> = as_root
        .map(|membership| TableState::open(membership.address).unwrap_or_else(|reason| unreadable(table, reason)))
        .collect();
    if states.is_empty() {
        let report = unavailable(format!("tkhist has no state for table {}", catalog::table_name(table)));
        match memberships.first() {
            Some(part) => report
                .detail("Its rows are described together with its parent's.")
                .hint(format!("Pass {} instead.", catalog::table_name(part.root()))),
            None => report.hint("Run tkhist_build on its schema. tkhist_status lists the tables that have state."),
        }
        .raise();
    }
    states
}

fn unavailable(message: String) -> Report {
    Report::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
}

fn unreadable(table: Oid, reason: Reason) -> ! {
    unavailable(format!("cannot read the state of table {}: {}", catalog::table_name(table), reason.text()))
        .hint("See tkhist_status.")
        .raise()
}

fn key_lines(id: Oid, state: &TableState, key: usize) -> Vec<Line> {
    let domain = state.open_domain(key).unwrap_or_else(|reason| unreadable(id, reason));
    let (table, domain) = (state.table(), domain.domain());
    let column = &table.keys[key];
    let background = table.arrays.get(column.background_rows).iter().zip(table.arrays.get(column.background_keys));
    // The bounds of the bins give away the lowest and highest key of the whole domain.
    let ordered = match state.origin().keys[key][..] {
        [number] => state
            .origin()
            .attribute(number)
            .and_then(|attribute| KeyType::new(attribute.type_id.into(), attribute.collation.into())),
        _ => None,
    };
    let ordered = ordered
        .filter(|key| key.is_integer() || key.family == KeyFamily::Time)
        .filter(|_| keys::may_read_domain(state.domain_address(key)));

    let mut lines: Vec<Line> = null_line(table.counts(key)[NULL_SLOT].into()).into_iter().collect();
    for (bin, (container, (&nv, &ndv))) in keys::containers(table, key, domain).into_iter().zip(background).enumerate()
    {
        let rows = f64::from(nv) + container.iter().map(|&(_, rows)| f64::from(rows)).sum::<f64>();
        if rows == 0.0 {
            continue;
        }
        let value = ordered.and_then(|key| bin_range(&domain.bins, bin, key));
        lines.push(Line { kind: "bin", bin: Some(bin), value, rows, background: Some((nv.into(), ndv.into())) });
        // A build from a block sample credits a unique column with keys that only others hold.
        lines.extend(container.into_iter().filter(|_| !column.is_unique).map(|(slot, rows)| Line {
            kind: "key",
            bin: Some(bin),
            value: key_text(domain, slot),
            rows: rows.into(),
            background: None,
        }));
    }
    lines
}

/// The first and last value of the bin, but open at the two ends, which take the outliers.
fn bin_range(bins: &Bins, bin: usize, key: KeyType) -> Option<String> {
    /// The years 1 to 9999, in microseconds from 2000.
    const PRINTABLE: Range<i64> = -63_082_281_600_000_000..252_455_616_000_000_000;
    const DAY: i64 = 86_400_000_000;
    let base = key.column.base;
    let print = |ordinal: i64, rounding: i64| {
        if key.is_integer() {
            return Some(ordinal.to_string());
        }
        PRINTABLE.contains(&ordinal).then(|| {
            let word = if base == pg_sys::DATEOID { (ordinal + rounding).div_euclid(DAY) } else { ordinal };
            key.column.print(Cell::Word(word))
        })?
    };
    let start = |bin: usize| key::to_ordinal(bins.start(bin));
    let first = if bin == 0 { String::new() } else { print(start(bin), DAY - 1)? };
    let last =
        if bin + 1 == usize::from(bins.count) { String::new() } else { print(start(bin + 1).saturating_sub(1), 0)? };
    Some(format!("{first} .. {last}").trim().to_owned())
}

fn null_line(rows: f64) -> Option<Line> {
    (rows >= 0.5).then(|| Line { kind: "null", rows, ..Line::default() })
}

fn filter_lines(state: &TableState, column: usize, column_type: ColumnType) -> Vec<Line> {
    let table = state.table();
    let (column, arrays) = (&table.columns[column], table.arrays);
    let share = |codes: Range<usize>| column.share_of_range(arrays, codes);
    let print = |code: usize| {
        let printed = column_type.print(column.value(arrays, code)?)?;
        Some(text::decode(&text::clip(text::encode(&printed), MOST_VALUE_BYTES)))
    };

    let full = if column.codes() - 1 <= MOST_VALUES { 0.0 } else { share(1..column.codes()) / RANGES };
    let mut groups: Vec<Range<usize>> = Vec::new();
    for code in 1..column.codes() {
        match groups.last_mut() {
            Some(last) if share(last.clone()) < full && share(code..code + 1) < full => last.end += 1,
            _ => groups.push(code..code + 1),
        }
    }
    let runs = column.runs(arrays);
    let line = |codes: Range<usize>| {
        let (kind, value) = match codes.len() {
            1 => (if runs.contains(codes.start) { "range" } else { "value" }, print(codes.start)),
            _ => ("range", print(codes.start).zip(print(codes.end - 1)).map(|(low, high)| format!("{low} .. {high}"))),
        };
        Line { kind, value, rows: share(codes) * table.rows, ..Line::default() }
    };
    null_line(share(NULL_CODE..1) * table.rows).into_iter().chain(groups.into_iter().map(line)).collect()
}
