//! Data builds, after DataBuild. docs/partitions.md is their manual.
//!
//! - [`run`] plans and executes a request in the user's own process, against any log.
//! - [`log`] is one graph's log as such a process sees it: at a daemon, in SQLite or PostgreSQL, or only printed.
//! - `hosted` is the daemon's side of a log.
//! - `event.rs` reads and makes events, `checking.rs` and `names.rs` check them, and `request.rs` replays a request's.

mod checking;
mod error;
mod event;
mod hosted;
pub mod log;
mod names;
mod request;
pub mod run;

pub use checking::check_event;
pub use error::Error;
pub use event::{kind_name, message, nanoseconds, status_name};
pub use hosted::{FileCheck, Partitions, view};
pub use names::{Graph, label, partition, uuid};
