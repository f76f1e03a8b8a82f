//! Data builds, after DataBuild. docs/partitions.md is their manual.
//!
//! `run` plans and executes requests in the user's own process, against any `log`. `hosted` is the daemon's side of one
//! of those.

mod error;
mod event;
mod hosted;
pub mod log;
mod names;
mod request;
pub mod run;

pub use error::Error;
pub use event::{check as check_event, kind_and_status, message, nanoseconds};
pub use hosted::{FileCheck, Partitions, view};
pub use names::{Graph, label, partition, uuid};
