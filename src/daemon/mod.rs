//! The processes that run for long: the daemon and a worker. This module wires the domains together and owns all that
//! lies around them.
//!
//! | Files | Job |
//! |---|---|
//! | `serving` | The daemon's life: `binding` its listeners, `opening` the domains, serving, and the `shutdown` |
//! | `worker`, `maintenance` | The same for a worker, and for `restore` and `check`, which looks at `sql_files` too |
//! | `settings`, `reload`, `upstreams`, `tls` | Flags and the settings file, and what is made from them |
//! | `listener`, `connections`, `activity` | Sockets, and HTTP on each connection |
//! | `data_dir`, `format_files` | The data folder, and the marks by which it is known as ours |
//! | `logs`, `runtime`, `systemd` | The process's log, threads, signals and service manager |

mod activity;
mod binding;
mod connections;
mod data_dir;
mod format_files;
mod listener;
mod logs;
pub mod maintenance;
mod opening;
mod reload;
mod runtime;
mod serving;
pub mod settings;
mod shutdown;
mod sql_files;
mod systemd;
mod tls;
mod upstreams;
pub mod worker;

pub use data_dir::admin_socket;
pub use serving::run;
