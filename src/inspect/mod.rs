//! Functions and views that show the state and what the planner did with it.

mod status;

pub fn install() {}
