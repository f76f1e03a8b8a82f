//! Remote execution: the queue of actions, this machine's slots, and the workers that attach.
//! docs/execution.md is its manual.
//!
//! The `scheduler` is a state machine that does no I/O. [`Executions`], in `service`, holds it under one lock, and these
//! files connect it to the world:
//!
//! | File | Job |
//! |---|---|
//! | `startup` | Restores what was in flight from the `journal`, and starts the loops |
//! | `requests`, `updates` | What clients ask, and the stream of states that they get back |
//! | `dispatch` | Gives executions to this machine's slots, which are the `runner` and its `sandbox` |
//! | `bots` | Gives executions to workers, by the Remote Workers API |
//! | `forwarding` | Gives executions to the `executor` of another service |
//! | `effects` | Does what the scheduler asks for: leases, wake-ups, and the start of a conclusion |
//! | `conclusion` | Completes a result with its `prices`, and stores it in the cache and the history |
//!
//! `action` and `inputs` read and check what is to run, and `platform` says which machines can run it. `worker` is the other
//! side of `bots`: our runner, attached to another machine's daemon.

mod action;
mod bots;
mod conclusion;
mod dispatch;
mod effects;
mod error;
mod executor;
mod forwarding;
mod inputs;
mod journal;
mod platform;
mod prices;
mod requests;
pub mod runner;
pub mod sandbox;
mod scheduler;
mod service;
mod startup;
mod updates;
pub mod worker;

pub use action::NODE_PROPERTIES;
pub use error::Error;
pub use executor::Executor;
pub use platform::Platform;
pub use prices::Price;
pub use requests::Request;
pub use service::{Executions, Options};
pub use startup::Parts;
pub use updates::Updates;
