//! What sessions, the launcher and its worker tell each other in shared memory.

use crate::pg::process::server;
use crate::pg::process::shared::{Bell, Integers};
use pgrx::pg_sys::Oid;
use std::sync::atomic::Ordering::SeqCst;

static LAUNCHER: Bell = Bell::new(c"tkhist launcher");
/// The databases that ask for a visit, and zeros. With more at once, the others wait for their regular visit.
static REQUESTS: Integers<64> = Integers::new(c"tkhist requests");
/// 1 if the last worker found its database without the extension.
static IS_ABSENT: Integers<1> = Integers::new(c"tkhist absent");

pub fn request_memory() {
    LAUNCHER.request();
    REQUESTS.request();
    IS_ABSENT.request();
}

pub fn has_worker() -> bool {
    REQUESTS.is_shared()
}

/// Asks for a visit to this session's database. Never fails, so it may follow a commit.
pub fn ask_for_visit() {
    let (database, requests) = (server::database_id().to_u32().into(), REQUESTS.all());
    let is_news = requests.iter().all(|request| request.load(SeqCst) != database)
        && requests.iter().any(|request| request.compare_exchange(0, database, SeqCst, SeqCst).is_ok());
    if is_news {
        LAUNCHER.ring();
    }
}

pub fn become_launcher() {
    LAUNCHER.listen();
}

pub fn take_requests() -> Vec<Oid> {
    let requests = REQUESTS.all().iter().map(|request| request.swap(0, SeqCst));
    requests.filter(|&database| database != 0).map(|database| Oid::from(database as u32)).collect()
}

pub fn report_absent() {
    IS_ABSENT.all()[0].store(1, SeqCst);
}

pub fn take_absent() -> bool {
    IS_ABSENT.all()[0].swap(0, SeqCst) == 1
}
