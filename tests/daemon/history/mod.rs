//! Who built what, and what it cost.

mod browsing;
mod completed_actions;
mod costs;
mod crashes;
mod field_lessons;
pub mod fixtures;
mod forwarding;
mod full_disk;
mod hierarchy;
mod paging;
mod passwords;
mod purge;
mod retention;
mod settings;
mod sql;
mod sql_guards;
mod traffic;
