//! buildyard: a remote build cache in one daemon. docs/architecture.md is the map of these modules.

mod access;
mod api;
mod base;
mod cache;
mod cli;
mod daemon;
mod execution;
mod history;
mod insight;
mod partitions;
mod proto;
mod queue;
mod storage;
mod targets;

fn main() -> std::process::ExitCode {
    cli::main()
}
