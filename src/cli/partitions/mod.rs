//! `partitions`: requests, and their log.

mod place;
mod reports;

pub use place::{Flags as GraphFlags, Use};

use super::client::Target;
use super::{json_line, print_json, stop_signal};
use crate::base::clock::Clock;
use crate::base::size::Size;
use crate::base::text::{decode_file, odd_character, printable};
use crate::base::time::Span;
use crate::partitions::log::CLAIM_TIMES;
use crate::partitions::run::{self, Configs, JobGraph, MAX_OUTPUT_BYTES, Order};
use crate::partitions::{self, Graph};
use crate::proto::databuild::BuildEvent;
use anyhow::{Context, Result, anyhow, ensure};
use place::Place;
use serde_json::Value;
use std::io::{self, Read, Write};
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
    target: Target,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Plan what must run for these partitions, and print that job graph as JSON
    Analyze(Wanted),
    /// Run the job graph on standard input
    Execute(RequestFlags),
    /// Plan and run
    Build(Wanted),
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
struct Wanted {
    /// The partitions that are wanted
    #[arg(value_name = "REF", required = true, value_parser = parse_partition)]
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
    jobs: Vec<(String, PathBuf)>,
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

fn parse_partition(text: &str) -> Result<String, partitions::Error> {
    partitions::partition(text).map(Into::into)
}

fn parse_job(text: &str) -> Result<(String, PathBuf)> {
    let (label, program) =
        text.split_once('=').filter(|(_, program)| !program.is_empty()).context("write LABEL=PROGRAM")?;
    Ok((partitions::label(label)?.into(), program.into()))
}

fn parse_lease(text: &str) -> Result<Span, String> {
    Some(text.parse::<Span>()?).filter(|span| CLAIM_TIMES.contains(&span.0)).ok_or("it must be 1s to 1h".into())
}

fn read_input() -> Result<String> {
    let mut bytes = Vec::new();
    io::stdin().take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_OUTPUT_BYTES,
        "standard input is longer than the limit of {}",
        Size(MAX_OUTPUT_BYTES)
    );
    decode_file(&bytes).map_err(|why| anyhow!("cannot read standard input: {why}"))
}

fn tell(news: &str) {
    let lines: Vec<_> = news.lines().map(printable).collect();
    let _ = io::stderr().write_all(format!("{}\n", lines.join("\n  ")).as_bytes());
}

/// A reader who has gone must not stop a build.
fn event_to_stdout(event: &BuildEvent) {
    let _ = json_line(event).map(|line| writeln!(io::stdout(), "{line}"));
}

fn event_to_stderr(event: &BuildEvent) {
    let _ = json_line(event).map(|line| writeln!(io::stderr(), "{line}"));
}

pub async fn run(Arguments { command, graph, mut target }: Arguments) -> Result<()> {
    let mut place = graph.place()?;
    let distinct = |mut names: Vec<String>| {
        let mut seen = hashbrown::HashSet::new();
        names.retain(|name| seen.insert(name.clone()));
        names
    };
    let (order, flags) = match command {
        Command::Analyze(it) => (Order::Analyze { partitions: distinct(it.partitions), force: it.force }, it.request),
        Command::Build(it) => (Order::Build { partitions: distinct(it.partitions), force: it.force }, it.request),
        Command::Execute(flags) => (Order::Execute(read_job_graph(&mut place, &flags)?), flags),
        Command::List(it) => {
            return reports::list(&*place.open(&mut target, Use::Reading).await?, it, target.json).await;
        }
        Command::Show(it) => {
            return reports::show(&*place.open(&mut target, Use::Reading).await?, it, target.json).await;
        }
        Command::Events(it) => {
            return reports::events(&*place.open(&mut target, Use::Reading).await?, it, target.json).await;
        }
        Command::Append { build_request_id } => {
            let events = read_events(build_request_id.unwrap_or_else(Uuid::new_v4))?;
            return Ok(place.open(&mut target, Use::Writing(event_to_stdout)).await?.append_all(events, None).await?);
        }
    };
    request(place, target, flags, order).await
}

fn read_job_graph(place: &mut Place, flags: &RequestFlags) -> Result<JobGraph> {
    let text = read_input()?;
    ensure!(!text.trim().is_empty(), "there is no job graph on standard input; `partitions analyze` prints one");
    let graph = match (&flags.jobs[..], serde_json::from_str::<Configs>(&text)) {
        ([(label, _)], Ok(configs)) => {
            let nodes = configs.nodes(label);
            JobGraph {
                label: None,
                outputs: nodes.iter().flat_map(|node| node.config.outputs.clone()).collect(),
                nodes,
            }
        }
        _ => serde_json::from_str(&text).map_err(|error| {
            let hint = odd_character(text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default());
            anyhow!("the job graph on standard input is malformed: {error}{hint}")
        })?,
    };
    graph.outputs.iter().try_for_each(|output| partitions::partition(&output.str).map(drop))?;
    // An unnamed graph may stand for whichever a SQL log has.
    let named =
        graph.label.as_ref().map(|it| Graph::parse(&it.label)).transpose()?.filter(|it| *it != Graph::default());
    place.graph = place.graph.take().or(named);
    Ok(graph)
}

fn read_events(request: Uuid) -> Result<Vec<BuildEvent>> {
    let (text, mut events) = (read_input()?, Vec::new());
    for value in serde_json::Deserializer::from_str(&text).into_iter() {
        let values = match value.context("standard input is not JSON")? {
            Value::Array(values) => values,
            value => vec![value],
        };
        for value in values {
            let (number, shown) = (events.len() + 1, crate::base::text::quote(&value.to_string()));
            let mut event: BuildEvent =
                serde_json::from_value(value).with_context(|| format!("event {number}, {shown}, is invalid"))?;
            for (field, id) in [(&mut event.event_id, Uuid::new_v4()), (&mut event.build_request_id, request)] {
                if field.is_empty() {
                    *field = id.to_string();
                }
            }
            if event.timestamp == 0 {
                event.timestamp = partitions::nanoseconds(Clock::system().now());
            }
            partitions::check_event(&mut event).with_context(|| format!("event {number}"))?;
            events.push(event);
        }
    }
    Ok(events)
}

async fn request(mut place: Place, mut target: Target, flags: RequestFlags, order: Order) -> Result<()> {
    let print = if matches!(order, Order::Analyze { .. }) { event_to_stderr } else { event_to_stdout };
    let log = place.open(&mut target, Use::Writing(print)).await?;
    place.programs.lookup = flags.lookup.or(place.programs.lookup);
    place.programs.jobs.extend(flags.jobs);
    // Ctrl-Z would stop the renewals, but not the jobs.
    let _unsuspended = signal(SignalKind::from_raw(rustix::process::Signal::TSTP.as_raw()))?;
    let id = flags.build_request_id.unwrap_or_else(Uuid::new_v4);
    let options = run::Options {
        id,
        graph: place.graph.unwrap_or_default(),
        programs: place.programs,
        lease: flags.lease.0,
        parallel: flags.parallel.or(std::thread::available_parallelism().ok()).map_or(1, usize::from),
        verbose: flags.verbose,
        clock: Clock::system(),
        stop: stop_signal()?,
        tell: &tell,
    };
    let is_analysis = matches!(order, Order::Analyze { .. });
    let outcome = run::request(&*log, options, order).await;
    if target.json
        && !is_analysis
        && matches!(outcome, Ok(_) | Err(partitions::Error::Failed(_) | partitions::Error::Cancelled))
        && log.remembers()
    {
        print_json(&log.request(id, None).await?)?;
    }
    if let Some(plan) = outcome? {
        return print_json(&plan);
    }
    tell(&format!("request {id}: completed"));
    Ok(())
}
