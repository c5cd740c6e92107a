//! Whether tkhist takes part in planning a statement.

use crate::pg::optimizer::query::Root;
use crate::pg::process::server;
use crate::settings;

pub fn is_on(_root: Root) -> bool {
    settings::ENABLED.get() && !server::is_binary_upgrade()
}
