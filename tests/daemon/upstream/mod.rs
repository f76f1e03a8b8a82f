//! In front of another cache, executor or database.

mod credentials;
mod executor;
pub mod fixtures;
mod loops;
mod postgres;
mod purging;
mod reading;
mod writing;
