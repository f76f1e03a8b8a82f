//! Remote execution, in the daemon's slots and on workers.

mod bad_input;
mod bots;
mod commands;
pub mod fixtures;
mod limits;
mod machines;
mod operations;
mod outputs;
mod platforms;
mod restarts;
mod results;
mod sandbox;
mod scheduling;
mod settings;
mod staging;
mod workers;
