//! buildyard: a remote build cache in one daemon. docs/architecture.md is the map of these modules.

mod access;
mod api;
mod assets;
mod base;
mod blobs;
mod build_events;
mod cache;
mod cli;
mod daemon;
mod execution;
mod history;
mod lease;
mod partitions;
mod proto;
mod queue;
mod remote;
mod sandbox;
mod sql;
mod store;
mod targets;
mod upstream;
mod why;

fn main() -> std::process::ExitCode {
    cli::main()
}
