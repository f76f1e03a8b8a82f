//! `partitions`: data builds, and their log.
//!
//! This file has the arguments, and runs a request in this process. `graph` finds the graph and opens its log, `input`
//! reads standard input, and `reports` prints what the log holds.

mod graph;
mod input;
mod reports;

pub use graph::{GraphFlags, LogAccess};

use super::client::ClientFlags;
use super::output::{json_line, print_json};
use super::signals::stop_signal;
use crate::base::clock::Clock;
use crate::base::text::printable;
use crate::base::time::Span;
use crate::partitions;
use crate::partitions::log::CLAIM_TIMES;
use crate::partitions::run::{self, Order};
use crate::proto::databuild::BuildEvent;
use anyhow::{Result, bail};
use graph::GraphSettings;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use tokio::signal::unix::{SignalKind, signal};
use uuid::Uuid;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    graph: GraphFlags,
    #[command(flatten)]
    client_flags: ClientFlags,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Plan what must run for these partitions, and print that job graph as JSON
    Analyze(BuildArguments),
    /// Run the job graph on standard input
    Execute(RequestFlags),
    /// Plan and run
    Build(BuildArguments),
    /// List the partitions that are available
    List(reports::ListArguments),
    /// Show the state of a request
    Show(reports::ShowArguments),
    /// Print the log
    Events(reports::EventArguments),
    /// Log the JSON events on standard input
    Append {
        /// For events that name none [default: a new one]
        #[arg(long, value_name = "UUID")]
        build_request_id: Option<Uuid>,
    },
}

#[derive(clap::Args)]
struct BuildArguments {
    /// The partitions that are wanted
    #[arg(value_name = "REF", required = true, value_parser = reports::parse_partition)]
    partitions: Vec<String>,
    /// Rebuild these although they are fresh
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    request: RequestFlags,
}

#[derive(clap::Args)]
struct RequestFlags {
    /// The program that says which job makes a partition
    #[arg(long, value_name = "PROGRAM", overrides_with = "lookup")]
    lookup: Option<PathBuf>,
    /// A job's program; may be repeated
    #[arg(long = "job", value_name = "LABEL=PROGRAM", value_parser = parse_job)]
    jobs: Vec<JobProgram>,
    /// Ties analyze to execute [default: a new one]
    #[arg(long, value_name = "UUID", overrides_with = "build_request_id")]
    build_request_id: Option<Uuid>,
    /// Programs that run at once [default: the cores]
    #[arg(long, value_name = "N")]
    parallel: Option<NonZeroUsize>,
    /// How long our claims outlive our last sign of life
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = parse_lease)]
    lease: Span,
    /// Pass on what jobs print
    #[arg(long, overrides_with = "verbose")]
    verbose: bool,
}

/// The value of `--job`.
#[derive(Clone)]
struct JobProgram {
    label: String,
    program: PathBuf,
}

fn parse_job(text: &str) -> Result<JobProgram> {
    match text.split_once('=') {
        Some((label, program)) if !program.is_empty() => {
            Ok(JobProgram { label: partitions::label(label)?.into(), program: program.into() })
        }
        _ => bail!("write LABEL=PROGRAM"),
    }
}

fn parse_lease(text: &str) -> Result<Span, String> {
    let Span(lease) = text.parse()?;
    if !CLAIM_TIMES.contains(&lease) {
        return Err("it must be 1s to 1h".into());
    }
    Ok(Span(lease))
}

/// Writes news of a request to standard error, with all lines but the first indented.
fn tell(news: &str) {
    let lines: Vec<_> = news.lines().map(printable).collect();
    let _ = io::stderr().write_all(format!("{}\n", lines.join("\n  ")).as_bytes());
}

/// Writes an event as a line of JSON. A failure is ignored, because a reader who has gone must not stop a build.
fn write_event(mut out: impl Write, event: &BuildEvent) {
    if let Ok(line) = json_line(event) {
        let _ = writeln!(out, "{line}");
    }
}

fn event_to_stdout(event: &BuildEvent) {
    write_event(io::stdout(), event);
}

fn event_to_stderr(event: &BuildEvent) {
    write_event(io::stderr(), event);
}

fn without_repeats(mut names: Vec<String>) -> Vec<String> {
    let mut seen = hashbrown::HashSet::new();
    names.retain(|name| seen.insert(name.clone()));
    names
}

pub async fn run(Arguments { command, graph, mut client_flags }: Arguments) -> Result<()> {
    let mut settings = graph.load()?;
    match command {
        Command::Analyze(BuildArguments { partitions, force, request }) => {
            let order = Order::Analyze { partitions: without_repeats(partitions), force };
            run_request(settings, client_flags, request, order).await
        }
        Command::Build(BuildArguments { partitions, force, request }) => {
            let order = Order::Build { partitions: without_repeats(partitions), force };
            run_request(settings, client_flags, request, order).await
        }
        Command::Execute(request) => {
            let only_job = if let [job] = &request.jobs[..] { Some(job.label.as_str()) } else { None };
            let job_graph = input::read_job_graph(only_job)?;
            let named_graph = input::named_graph(&job_graph)?;
            settings.graph = settings.graph.or(named_graph);
            run_request(settings, client_flags, request, Order::Execute(job_graph)).await
        }
        Command::List(arguments) => {
            let log = settings.open_log(&mut client_flags, LogAccess::Read).await?;
            reports::list(&*log, arguments, client_flags.format()).await
        }
        Command::Show(arguments) => {
            let log = settings.open_log(&mut client_flags, LogAccess::Read).await?;
            reports::show(&*log, arguments, client_flags.format()).await
        }
        Command::Events(arguments) => {
            let log = settings.open_log(&mut client_flags, LogAccess::Read).await?;
            reports::events(&*log, arguments, client_flags.format()).await
        }
        Command::Append { build_request_id } => {
            let events = input::read_events(build_request_id.unwrap_or_else(Uuid::new_v4))?;
            let log = settings.open_log(&mut client_flags, LogAccess::Write { print: event_to_stdout }).await?;
            Ok(log.append_all(events, None).await?)
        }
    }
}

async fn run_request(
    settings: GraphSettings,
    mut client_flags: ClientFlags,
    flags: RequestFlags,
    order: Order,
) -> Result<()> {
    let is_analysis = matches!(order, Order::Analyze { .. });
    // An analysis needs standard output for its job graph.
    let print = if is_analysis { event_to_stderr } else { event_to_stdout };
    let log = settings.open_log(&mut client_flags, LogAccess::Write { print }).await?;
    let mut programs = settings.programs;
    programs.lookup = flags.lookup.or(programs.lookup);
    for job in flags.jobs {
        programs.jobs.insert(job.label, job.program);
    }
    // Ctrl-Z is ignored, since it would stop the renewals of our claims, but not the jobs.
    let _suspend_signal = signal(SignalKind::from_raw(rustix::process::Signal::TSTP.as_raw()))?;
    let id = flags.build_request_id.unwrap_or_else(Uuid::new_v4);
    let Span(lease) = flags.lease;
    let options = run::Options {
        id,
        graph: settings.graph.unwrap_or_default(),
        programs,
        lease,
        parallel: flags.parallel.or(std::thread::available_parallelism().ok()).map_or(1, usize::from),
        verbose: flags.verbose,
        clock: Clock::system(),
        stop: stop_signal()?,
        tell: &tell,
    };

    let outcome = run::request(&*log, options, order).await;
    let has_final_state = matches!(outcome, Ok(_) | Err(partitions::Error::Failed(_) | partitions::Error::Cancelled));
    if client_flags.json && !is_analysis && has_final_state && log.remembers() {
        print_json(&log.request(id, None).await?)?;
    }
    if let Some(job_graph) = outcome? {
        return print_json(&job_graph);
    }
    tell(&format!("request {id}: completed"));
    Ok(())
}
