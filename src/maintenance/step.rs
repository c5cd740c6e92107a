//! One transaction of the worker. A step that fails or gives way stops no other.

use crate::pg::entry::error::Report;
use crate::pg::process::worker;
use crate::pg::xact::transaction::{self, Failure};
use crate::store::tables;

/// Logs a failure. `Ok(None)` if the extension is locked or gone.
pub fn try_step<T>(activity: &str, body: impl FnOnce() -> T) -> Result<Option<T>, Failure> {
    let outcome = transaction::run(|| {
        worker::report_activity(&format!("tkhist: {activity}"));
        tables::try_lock_all().then(body)
    });
    outcome.inspect_err(|failure| report(activity, failure))
}

pub fn step<T>(activity: &str, body: impl FnOnce() -> T) -> Option<T> {
    try_step(activity, body).ok().flatten()
}

pub fn report(activity: &str, Failure { message, has_yielded }: &Failure) {
    let report =
        |verb| Report::warning(format!("tkhist {verb} {activity}: {message}")).detail("It will try again later.");
    if *has_yielded { report("gave way while").log() } else { report("failed while").warn() }
}
