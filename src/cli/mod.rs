//! The command line. A command that needs a daemon is a client of its API.
//!
//! This file lists the commands and reports their errors. Each command or group of commands has a module with its
//! arguments and its code; the doc comments on arguments are the text of `--help`. They share `client`, which finds the
//! daemon, `signals`, and `output`, `table` and `progress`, which write to the user.

mod cat;
mod client;
mod maintenance;
mod operations;
mod output;
mod partitions;
mod progress;
mod queue;
mod reports;
mod results;
mod setup;
mod signals;
mod status;
mod table;
mod tokens;
mod why;

use crate::base::text::printable;
use crate::daemon::{self, settings};
use crate::execution::sandbox;
use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// A remote build cache and executor for Bazel and its relatives, in one daemon that needs no configuration.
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
    /// Run actions for a daemon on another machine
    Worker {
        #[command(flatten)]
        flags: settings::worker::Flags,
        #[command(flatten)]
        client_flags: client::ClientFlags,
    },
    /// Show how the daemon is doing
    Status(status::Arguments),
    /// Print the settings that make a build tool use this daemon
    Setup(setup::Arguments),
    /// Write a blob to standard output
    Cat(cat::Arguments),
    /// List builds, from a user or a host down to each execution
    Ls(operations::ListArguments),
    /// Show executions
    Get(operations::GetArguments),
    /// End executions that are queued or running
    Cancel(operations::GetArguments),
    /// List an invocation's action cache hits, misses and stores
    Lookups(reports::LookupArguments),
    /// Explain an invocation's cache misses
    Why(why::Arguments),
    /// Add up what actions cost, and what cache hits avoided
    Cost(reports::CostArguments),
    /// Run read-only SQL on the history, the queue and the logs of data builds
    Sql(reports::SqlArguments),
    /// Show who wrote an action's cached result
    Origin(results::OriginArguments),
    /// Remove cached results
    Purge(results::PurgeArguments),
    /// Schedule builds, and run them
    Queue(queue::Arguments),
    /// Build the partitions of data that are missing or stale, and read their log
    Partitions(partitions::Arguments),
    /// Create, list and revoke tokens
    #[command(subcommand)]
    Token(tokens::Command),
    /// Save all that is not cache, while the daemon serves
    Backup(maintenance::BackupArguments),
    /// Make a data folder from a backup
    Restore(maintenance::RestoreArguments),
    /// Verify the data folder of a daemon that is stopped
    Check(maintenance::CheckArguments),
    /// Print completions for a shell
    Completions {
        /// The shell's name
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    Manual {
        /// It is made if need be
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    #[command(name = sandbox::KEEPER_COMMAND, hide = true)]
    Keeper,
}

pub fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse().command) else { return ExitCode::SUCCESS };
    // A reader such as `head` has seen enough.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let message = match daemon_status(&error) {
        Some(status) => format!("{}{}", status.message(), hint(status)),
        None => format!("{error:#}"),
    };
    let lines: Vec<_> = message.lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "buildyard: {}", lines.join("\n"));
    ExitCode::FAILURE
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Serve(flags) => daemon::run(flags),
        Command::Worker { flags, client_flags } => {
            let settings = settings::worker::Settings::load(flags, client_flags.secret_files())?;
            daemon::worker::run(settings, client_flags.instance(), || client_flags.connect_lazily())
        }
        Command::Keeper => sandbox::keep().map_err(Into::into),
        Command::Status(arguments) => as_client(status::run(arguments)),
        Command::Setup(arguments) => as_client(setup::run(arguments)),
        Command::Cat(arguments) => as_client(cat::run(arguments)),
        Command::Ls(arguments) => as_client(operations::list(arguments)),
        Command::Get(arguments) => as_client(operations::get(arguments)),
        Command::Cancel(arguments) => as_client(operations::cancel(arguments)),
        Command::Lookups(arguments) => as_client(reports::lookups(arguments)),
        Command::Why(arguments) => as_client(why::run(arguments)),
        Command::Cost(arguments) => as_client(reports::cost(arguments)),
        Command::Sql(arguments) => as_client(reports::sql(arguments)),
        Command::Origin(arguments) => as_client(results::origin(arguments)),
        Command::Purge(arguments) => as_client(results::purge(arguments)),
        Command::Queue(arguments) => as_client(queue::run(arguments)),
        Command::Partitions(arguments) => as_client(partitions::run(arguments)),
        Command::Token(command) => as_client(tokens::run(command)),
        Command::Backup(arguments) => as_client(maintenance::backup(arguments)),
        Command::Restore(arguments) => maintenance::restore(arguments),
        Command::Check(arguments) => maintenance::check(arguments),
        Command::Completions { shell } => print_completions(shell),
        Command::Manual { folder } => {
            write_manual(&folder).with_context(|| format!("cannot write to {}", folder.display()))
        }
    }
}

/// Runs an async command on this thread.
fn as_client(command: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(command)
}

fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "buildyard", &mut script);
    output::print(&String::from_utf8_lossy(&script))
}

fn write_manual(folder: &Path) -> io::Result<()> {
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(Arguments::command(), folder)
}

/// The status of the failed call that `error` stands for, if it is one.
fn daemon_status(error: &anyhow::Error) -> Option<&tonic::Status> {
    if let Some(status) = error.downcast_ref() {
        return Some(status);
    }
    match error.downcast_ref() {
        Some(crate::partitions::Error::Daemon(status)) => Some(status),
        _ => None,
    }
}

/// What the user may try after a call has failed with `status`, for the end of its message.
fn hint(status: &tonic::Status) -> &'static str {
    if status.code() == tonic::Code::Unauthenticated {
        return "; commands take a token from BUILDYARD_TOKEN or --token-file";
    }
    // These are what a TLS listener makes of plain HTTP/2.
    if ["h2 protocol error", "transport error"].iter().any(|start| status.message().starts_with(start)) {
        return "; the daemon has gone, or this is a TLS listener and needs --server grpcs://HOST:PORT";
    }
    ""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_and_argument_has_its_help() {
        let mut commands = vec![Arguments::command()];
        while let Some(command) = commands.pop() {
            assert!(command.get_about().is_some(), "{command}");
            for argument in command.get_arguments() {
                assert!(argument.get_help().is_some(), "{command}: {}", argument.get_id());
            }
            commands.extend(command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()).cloned());
        }
    }
}
