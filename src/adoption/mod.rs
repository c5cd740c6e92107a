//! Trying tkhist before trusting it, and stepping back for single statements.

mod compare;
mod comparison;
pub mod disabled;
mod disabled_functions;
mod subjects;
mod trial;

pub fn install() {
    disabled::listen();
    crate::pg::executor::estimates::install();
}
