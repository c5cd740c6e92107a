//! Functions and views that show the state and what the planner did with it.

mod counters;
mod dominant_paths;
mod explain;
#[expect(unsafe_code, reason = "the C entry points")]
mod explain_execute;
#[expect(unsafe_code, reason = "the C entry points")]
mod explain_hook;
#[cfg(feature = "pg18")]
#[expect(unsafe_code, reason = "the C entry points")]
mod explain_option;
mod histogram;
mod keys;
mod matching;
mod nodes;
mod record;
mod status;

pub fn install() {
    explain_hook::install();
    explain_execute::install();
    #[cfg(feature = "pg18")]
    explain_option::install();
}
