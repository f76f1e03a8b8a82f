//! The build queue. Most tests run twice, through JSON and through gRPC.

mod agent;
mod bad_input;
mod bounds;
mod buckets;
mod cli;
pub mod fixtures;
mod json;
mod methods;
mod searching;
mod states;
mod storage;
mod waiting;
mod wire;
