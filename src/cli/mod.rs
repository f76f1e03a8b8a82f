//! The command line. Every command but `serve` is a client of the daemon's API.

mod cat;
mod client;
mod setup;
mod status;

use crate::base::text::printable;
use crate::daemon::{self, settings};
use anyhow::Result;
use clap::{Parser, Subcommand};
use std::io::{self, Write};
use std::process::ExitCode;

/// A remote build cache for Bazel and its relatives, in one daemon that needs no configuration.
#[derive(Parser)]
#[command(version, max_term_width = 110)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    Serve(settings::Flags),
    /// Show how the daemon is doing
    Status(status::Arguments),
    /// Print the settings that make a build tool use this daemon
    Setup(setup::Arguments),
    /// Write a blob to standard output
    Cat(cat::Arguments),
}

pub fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Serve(flags) => settings::Settings::load(flags).and_then(daemon::run),
        Command::Status(arguments) => as_client(status::run(arguments)),
        Command::Setup(arguments) => as_client(setup::run(arguments)),
        Command::Cat(arguments) => as_client(cat::run(arguments)),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // A reader such as `head` has seen enough.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let message = match error.downcast_ref::<tonic::Status>() {
        Some(status) => status.message().into(),
        None => format!("{error:#}"),
    };
    let lines: Vec<_> = message.lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "buildyard: {}", lines.join("\n"));
    ExitCode::FAILURE
}

fn as_client(command: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}

/// Unlike `println!`, this does not panic on a closed pipe.
fn print(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", text.trim_end_matches('\n'))?)
}

fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(&serde_json::to_string_pretty(value)?)
}
