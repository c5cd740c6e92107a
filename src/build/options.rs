//! The options of a build, checked.

use crate::pg::data::value::Value;
use crate::pg::entry::error::Report;
use crate::pg::process::server;
use std::ops::RangeInclusive;
use tkhist_core::build::Options;
use tkhist_core::synopsis::Method;

const MAX_BINS: i64 = 1000;
const MAX_SAMPLE_ROWS: i64 = 1 << 16;
const MAX_TOP_K: i64 = 50_000;

#[derive(Clone)]
pub struct BuildOptions {
    pub core: Options,
    /// `None` leaves it to each table's size.
    pub scan_percent: Option<f64>,
    /// As given, with NULL for a default, so that rebuilds follow better defaults.
    pub given: Vec<Value>,
}

impl BuildOptions {
    /// `given` is method, bins, top_k, sample_rows, categorical_threshold, epsilon, scan_percent.
    pub fn new(given: &[Value]) -> Self {
        let [method, bins, top_k, sample_rows, threshold, epsilon, scan_percent] = given else {
            panic!("seven options")
        };
        let method = match method.text().unwrap_or("default") {
            "default" => Method::Default,
            "paper" => Method::Paper,
            other => Report::invalid_argument(format!("unknown method \"{other}\""))
                .hint("The methods are 'default' and 'paper'.")
                .raise(),
        };
        let defaults = Options::defaults(method);
        let core = Options {
            method,
            bins: whole(bins, "bins", 1..=MAX_BINS).map_or(defaults.bins, |bins| bins as u16),
            top_k: whole(top_k, "top_k", 0..=MAX_TOP_K).unwrap_or(defaults.top_k),
            uniform_bins: None,
            epsilon: positive(epsilon, "epsilon", 100.0),
            sample_rows: whole(sample_rows, "sample_rows", 100..=MAX_SAMPLE_ROWS).unwrap_or(defaults.sample_rows),
            categorical_threshold: whole(threshold, "categorical_threshold", 0..=1000)
                .unwrap_or(defaults.categorical_threshold),
            memory_bytes: server::setting(c"maintenance_work_mem") as usize * 1024,
        };
        if core.epsilon.is_some() && !top_k.is_null() {
            Report::invalid_argument("top_k and epsilon cannot both be given")
                .detail("epsilon chooses top_k.")
                .hint("Leave out one of them.")
                .raise();
        }
        Self { core, scan_percent: positive(scan_percent, "scan_percent", 100.0), given: given.to_vec() }
    }

    /// Whether the size of the sample was left to tkhist.
    pub fn may_thin_sample(&self) -> bool {
        self.core.method == Method::Default && self.given[3].is_null()
    }

    /// Whether none of bins, top_k and epsilon was given.
    pub fn may_thin_layouts(&self) -> bool {
        self.core.method == Method::Default && [1, 2, 5].iter().all(|&option| self.given[option].is_null())
    }
}

fn whole(value: &Value, name: &str, range: RangeInclusive<i64>) -> Option<usize> {
    let value = value.int()?;
    if !range.contains(&value) {
        out_of_range(name, &value.to_string(), &format!("between {} and {}", range.start(), range.end()));
    }
    Some(value as usize)
}

fn positive(value: &Value, name: &str, most: f64) -> Option<f64> {
    let value = value.float()?;
    if !(value > 0.0 && value <= most) {
        out_of_range(name, &value.to_string(), &format!("above 0 and at most {most}"));
    }
    Some(value)
}

fn out_of_range(name: &str, value: &str, allowed: &str) -> ! {
    Report::invalid_argument(format!("{name} is out of range: {value}"))
        .detail(format!("It must be {allowed}."))
        .hint(format!("Leave out {name} to get its default."))
        .raise()
}
