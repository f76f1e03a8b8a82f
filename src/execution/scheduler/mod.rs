//! How executions move between waiting, running and done.
//!
//! ```text
//! insert --> Queued --start_in_process, assign--> Running --report--> Finishing --complete--> (gone)
//!              ^ |                                  | |                  ^
//!              | +---------------abort--------------|-+------------------+
//!              +---------lose_attempt, requeue------+
//! ```
//!
//! The [`Scheduler`] is a state machine under one lock. It never waits and does no I/O: what it needs of the world it asks
//! of its caller's [`Effects`]. Its only clock is tokio's, which tests can pause.
//!
//! `machine` has the state and the changes above, `workers` those that a worker's calls bring, and `deadlines` those that
//! time brings. A `job` is one execution in flight, a `session` is one attached worker, and the `queue` decides what runs next.

mod deadlines;
mod job;
mod machine;
mod queue;
mod session;
#[cfg(test)]
mod tests;
mod workers;

pub use deadlines::STALL_TIMEOUT;
pub use job::{AttemptStart, Execution, ExecutionState, Job, Subscription, Withdrawal, WorkerLease};
pub use machine::{Effects, Scheduler, SchedulerOptions};
pub use queue::Owner;
pub use session::{CAPACITY_CONFIG, WorkerSession};
pub use workers::{HeldLease, Reply};
