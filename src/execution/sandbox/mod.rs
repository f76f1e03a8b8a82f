//! Runs commands cut off from the machine and from each other. docs/execution.md says what they can see.
//!
//! Three kinds of process take part:
//!
//! | Process | Files | Job |
//! |---|---|---|
//! | The daemon | `handle`, `probe`, `cgroup` | Holds a [`Sandbox`], and sends it one command at a time |
//! | The keeper, one for each sandbox | `keeper`, `monitor`, `capture`, `inspector` | Holds the user and network namespaces and a prepared root, and watches each command |
//! | The init process, one for each command | `init` | Sets up the command's own namespaces, and starts it |
//!
//! The keeper is this program started again. It stays single-threaded, and so can fork safely and cheaply. When its
//! socket closes it ends all its descendants, so nothing outlives the daemon.
//!
//! The processes exchange `messages` over a `channel`, and agree on paths through `layout`. `root` builds the file system
//! that a command sees, `identity` decides its user, and `syscalls` holds all unsafe code.

mod capture;
mod cgroup;
mod channel;
mod handle;
mod identity;
mod init;
mod inspector;
mod keeper;
pub mod layout;
mod messages;
mod monitor;
mod probe;
mod root;
#[allow(unsafe_code)]
mod syscalls;

pub use cgroup::Cgroups;
pub use handle::{FinishedCommand, KEEPER_COMMAND, Sandbox, set_scratch_aside};
pub use identity::Identity;
pub use keeper::main as keep;
pub use layout::EXECROOT;
pub use messages::{Command, Confinement, Ending, Features, Limit, Limits, Report, Setup};
pub use probe::{MachineSupport, probe};
