//! Answers to questions about builds, for pages, commands and RPCs alike.
//!
//! - [`build_events`] records what Bazel says of each build.
//! - [`why`] explains cache misses.

pub mod build_events;
pub mod why;
