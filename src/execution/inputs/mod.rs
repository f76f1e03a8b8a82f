//! Input trees, checked and held in memory. Trees share their common directories, and a directory that a slot still holds
//! is not read again, so the work follows what is new.
//!
//! `tree` has the types and the limits. [`InputTrees`], in `loader`, builds a tree from each directory's `listing` in the
//! cache, and then has `presence` check that all its blobs are there.

mod listing;
mod loader;
mod presence;
mod tree;

pub use loader::InputTrees;
pub use tree::{InputDirectory, InputEntry, InputFile, InputNode, find_entry};
pub use tree::{MAX_DEPTH, MAX_ENTRIES, MAX_NAME_BYTES, MAX_PATH_BYTES};
