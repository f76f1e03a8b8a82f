//! Runs actions on this machine, for the daemon and for a worker alike.
//!
//! [`Slots`], in `pool`, hands each action to a free `slot`, on a thread of its own. The slot has `staging` write the inputs,
//! runs the command in its sandbox, and has `outputs` find what that left (through `paths`) and put it in the cache (through
//! `output_store`). `report` turns the sandbox's account into the API's terms. All slots share one `context`, which for a
//! worker holds the `remote_cache` of its daemon.

mod context;
mod output_store;
mod outputs;
mod paths;
mod pool;
mod remote_cache;
mod report;
mod slot;
mod staging;

pub use context::Options;
pub use pool::Slots;
pub use remote_cache::RemoteCache;
pub use report::EXIT_KILLED;
pub use slot::SlotTask;
