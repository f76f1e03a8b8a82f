//! Build events, the reasons for misses, and the pages.

mod events;
mod execution_logs;
mod fixtures;
mod keeping;
mod pages;
mod secrets;
mod signing_in;
mod why;
