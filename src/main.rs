//! buildyard: a remote build cache in one daemon. docs/architecture.md is the map of these modules.

// These keep the code readable at the first pass, with the limits in clippy.toml. `.ci/style` has further rules.
#![warn(
    clippy::fn_params_excessive_bools,
    clippy::manual_let_else,
    clippy::many_single_char_names,
    clippy::needless_for_each,
    clippy::semicolon_if_nothing_returned,
    clippy::too_many_lines
)]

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
