//! Whether tkhist takes part in planning a statement.

use crate::adoption::disabled;
use crate::pg::nodes::query_id;
use crate::pg::optimizer::query::Root;
use crate::pg::process::server;
use crate::settings;

pub fn is_on(root: Root) -> bool {
    settings::ENABLED.get() && !server::is_binary_upgrade() && !is_disabled(root)
}

fn is_disabled(root: Root) -> bool {
    disabled::has_any() && disabled::contains(query_id::of_statement(root))
}
