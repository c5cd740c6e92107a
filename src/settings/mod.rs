//! The `tkhist.*` settings.

mod planning;
mod upkeep;

pub use planning::*;
pub use upkeep::*;

pub fn define(is_preloading: bool) {
    planning::define();
    upkeep::define(is_preloading);
    if is_preloading {
        crate::pg::process::server::reserve_settings(c"tkhist");
    }
}
