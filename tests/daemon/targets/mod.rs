//! justbuild's native mode and its serve endpoint. tests/clients/just.sh has the tests that need justbuild itself.

mod archives;
mod exports;
mod fixtures;
mod fuzz;
mod git_store;
mod native;
mod packing;
pub mod serving;
mod sources;
