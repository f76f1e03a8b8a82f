//! Answers to questions about builds, for pages, commands and RPCs alike.
//!
//! - [`build_events`] records what Bazel says of each build.
//! - [`sql`] runs a user's own SQL.
//! - [`why`] explains cache misses.

pub mod build_events;
pub mod sql;
pub mod why;
