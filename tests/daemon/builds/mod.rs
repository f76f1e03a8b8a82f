//! Build events, the reasons for misses, and the pages.

mod events;
mod execution_logs;
pub mod fixtures;
mod keeping;
mod pages;
mod secrets;
mod signing_in;
mod why;
