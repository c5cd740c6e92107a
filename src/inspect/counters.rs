//! The views `tkhist_counters` and `tkhist_memory`.

use crate::cache::counters::Counter;
use crate::cache::shared;
use crate::pg::entry::call::sql_function;

sql_function! {
    fn tkhist_counter_rows(call) {
        call.returns_rows(Counter::all().map(|counter| {
            let (name, reason) = match counter {
                Counter::ScansServed => ("scans served", None),
                Counter::JoinsServed => ("joins served", None),
                Counter::Probes => ("probes", None),
                Counter::ProbePages => ("probe pages", None),
                Counter::PlannedAgain => ("statements planned again", None),
                Counter::Declined(reason) => ("declined", Some(reason.text())),
            };
            vec![name.into(), reason.into(), (counter.read() as i64).into()]
        }))
    }
}

sql_function! {
    fn tkhist_reset_counters(call) {
        Counter::all().for_each(Counter::reset);
        call.returns("")
    }
}

sql_function! {
    fn tkhist_memory_rows(call) {
        call.returns_rows([vec![shared::used_bytes().into(), shared::exists().then(shared::capacity).into()]])
    }
}
