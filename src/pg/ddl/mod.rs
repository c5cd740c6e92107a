//! Making and dropping objects, and learning that users rename theirs.

pub mod objects;
pub mod renames;
