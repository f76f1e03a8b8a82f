//! How long each page takes with a large history, and for a large invocation.

mod large;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};
use support::builds::{self, Builds, Invocation};
use support::cli::Cli;
use support::logger::{PIPELINED, Workers};
use support::options;
use support::report::{Report, Target, ms};
use support::server::Daemon;

const MONTH: Duration = Duration::from_hours(30 * 24);
const TARGET: Option<Target> = Some(Target::AtMost(100.0));

/// How long each page takes with a large history, and for a large invocation. The names are history and invocation.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Actions in the history, besides those of the large invocations
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1000..=4_000_000))]
    actions: u32,
    /// Actions of a large invocation; it has as many misses, targets and lines of log
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(200..=200_000))]
    invocation_actions: u32,
    /// Requests for each page after the first, of which the median is judged
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

struct Reader {
    address: SocketAddr,
    rounds: u8,
    report: Report,
}

impl Reader {
    /// On a new connection, to the last byte.
    fn get(&self, path: &str) -> Result<(String, Duration)> {
        let (start, mut socket, mut reply) = (Instant::now(), TcpStream::connect(self.address)?, Vec::new());
        socket.set_read_timeout(Some(Duration::from_secs(600)))?;
        socket.write_all(format!("GET {path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n").as_bytes())?;
        socket.read_to_end(&mut reply)?;
        let (time, reply) = (start.elapsed(), String::from_utf8_lossy(&reply).into_owned());
        ensure!(reply.starts_with("HTTP/1.1 200"), "{path} gave {reply:.3000}");
        Ok((reply, time))
    }

    /// The page must hold `expected`. Returns the page.
    fn measure(&mut self, name: &str, path: &str, expected: &str) -> Result<String> {
        let ((mut page, first), mut times) = (self.get(path)?, Vec::new());
        for _ in 0..self.rounds {
            let (again, time) = self.get(path)?;
            page = again;
            times.push(time);
        }
        ensure!(page.contains(expected), "{path} lacks {expected:?}");
        times.sort();
        self.report.figure(&format!("{name} (first: {:.0} ms)", ms(first)), ms(times[times.len() / 2]), "ms", TARGET);
        Ok(page)
    }

    /// Measures the first link of `page` that begins so.
    fn follow(&mut self, name: &str, page: &str, start: &str, expected: &str) -> Result<String> {
        let link = page.split("href=\"").filter_map(|rest| rest.split('"').next()).find(|link| link.starts_with(start));
        self.measure(name, &link.with_context(|| format!("no link to {start}"))?.replace("&amp;", "&"), expected)
    }
}

/// Gives the queue and the data builds something to show. Returns a queued build's id and a request's.
fn fill_the_rest(daemon: &Daemon) -> Result<(String, String)> {
    let queued: Value = daemon.cli.json(&["queue", "put", "--bucket", "try"])?;
    let request = builds::uuid(usize::MAX);
    let events = [
        ("build_request_event", json!({"status": "BUILD_REQUEST_EXECUTING"})),
        ("partition_event", json!({"partition_ref": {"str": "day1"}, "status": "PARTITION_AVAILABLE"})),
    ];
    let mut file = tempfile::NamedTempFile::new()?;
    for (number, (kind, body)) in events.into_iter().enumerate() {
        let event = json!({"event_id": builds::uuid(number), "timestamp": 1, "build_request_id": request, kind: body});
        writeln!(file, "{event}")?;
    }
    let (mut command, server) = (daemon.cli.command(), format!("unix:{}/admin.sock", daemon.data_dir.display()));
    let output = command.args(["partitions", "append", "--server", &server]).stdin(file.reopen()?).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok((queued["id"].to_string().replace('"', ""), request))
}

fn history(reader: &mut Reader, daemon: &Daemon, count: usize) -> Result<()> {
    let Invocation { id, correlated_id, user, host } = Invocation::new(builds::invocation_of(count / 2));
    let (queued, request) = fill_the_rest(daemon)?;
    for days in [7, 30, 90] {
        let (start, path) = (Instant::now(), format!("/ui/trends?days={days}"));
        while !reader.get(&path)?.0.contains("most expensive") {
            ensure!(start.elapsed() < Duration::from_secs(600), "the trends are never made");
        }
        reader.report.figure(&format!("sums of {days} days, made behind the page"), ms(start.elapsed()), "ms", None);
        reader.measure(&format!("trends of {days} days"), &path, "//src/")?;
    }
    for (name, path, expected) in [
        ("builds", "/ui/builds".into(), "/invocations/"),
        ("builds of a user", format!("/ui/builds?user={user}"), "/invocations/"),
        ("builds of a host", format!("/ui/builds?host={host}"), "/invocations/"),
        ("builds of a correlated id", format!("/ui/builds?correlated={correlated_id}"), &*id),
        ("builds of an unknown user", "/ui/builds?user=nobody".into(), "matches"),
        ("builds that are running", "/ui/builds?status=running".into(), "matches"),
        ("a usual invocation", format!("/invocations/{id}"), "Timeline"),
        ("an execution", format!("/ui/executions/{}", builds::uuid(count / 2)), "Peak memory"),
        ("queue", "/ui/queue".into(), &queued),
        ("a queued build", format!("/ui/queue/{queued}"), "Invocations"),
        ("partitions", "/ui/partitions".into(), "day1"),
        ("a partition", "/ui/partitions/events?partition=day1".into(), "available"),
        ("a request", format!("/ui/partitions/requests/{request}"), "day1"),
        ("system", "/ui/system".into(), "Target cache"),
        ("SQL console", "/ui/sql?query=SELECT+*+FROM+actions+LIMIT+100".into(), "100 rows"),
        ("setup", "/ui/setup".into(), "--bes_backend"),
    ] {
        reader.measure(name, &path, expected)?;
    }
    Ok(())
}

fn invocations(reader: &mut Reader, [local, executed]: &[String; 2], count: usize) -> Result<()> {
    let (last, target) = (count - 100, support::client::label(count - 1));
    reader.measure("large: overview, run on the client", &format!("/invocations/{local}"), "Timeline")?;
    let mut measure =
        |name: &str, part: &str, expected| reader.measure(name, &format!("/invocations/{executed}/{part}"), expected);
    measure("large: overview, executed", "", "Timeline")?;
    for (tab, expected) in [("actions", "succeeded"), ("lookups", "/ui/actions/"), ("targets", "cc_library")] {
        measure(&format!("large: {tab}"), tab, expected)?;
        measure(&format!("large: {tab}, last page"), &format!("{tab}?from={last}"), expected)?;
        measure(&format!("large: {tab} of one target"), &format!("{tab}?target={target}"), expected)?;
    }
    let misses = measure("large: misses", "misses", "became")?;
    measure("large: misses, last page", &format!("misses?from={last}"), "became")?;
    for (tab, expected) in [("tests", "passed"), ("log", "warning"), ("log.txt", "warning"), ("details", "7.7.1")] {
        measure(&format!("large: {tab}"), tab, expected)?;
    }
    let action = reader.follow("an action", &misses, "/ui/actions/", "-O2")?;
    let folder = reader.follow("a folder of 1,000 files", &action, "/ui/trees/", "Download")?;
    reader.follow("a blob as text", &folder, "/ui/text/", "int main")?;
    reader.follow("a blob as a download", &folder, "/ui/blobs/", "int main").map(drop)
}

/// Has the daemon do the work that it had put off.
fn settle(cli: &Cli, actions: usize) -> Result<()> {
    ensure!(cli.aggregate("count(*)", "actions")? == actions as u64, "SQL does not have all {actions} actions");
    cli.cost("day").map(drop)
}

async fn measure(Options { common, actions, invocation_actions, rounds }: Options) -> Result<()> {
    common.check_names(&["history", "invocation"].map(String::from))?;
    let settings = "history = { max_age = '60d', max_executions = 10_000_000, max_size = '100GiB' }
        queue.buckets = [{ name = 'try', acls = [{ role = 'WRITER', group = '*' }] }]";
    let (count, large) = (actions as usize, invocation_actions as usize);
    let (daemon, builds) = (Daemon::new(&common.binary, settings)?, Builds::over(MONTH, count));
    let server = daemon.start()?;
    Workers::connect(&server, &builds).await?.send(0..count, PIPELINED).await.complete()?;
    let mut reader = Reader { address: server.address, rounds, report: Report::default() };
    if common.wants("history") {
        settle(&daemon.cli, count)?;
        history(&mut reader, &daemon, count).context("history")?;
    }
    if common.wants("invocation") {
        let ids = large::build_twice(&server, count, large).await?;
        let start = Instant::now();
        let misses: Vec<Value> = daemon.cli.json(&["why", &ids[1]])?;
        reader.report.figure("buildyard why, right after the build", ms(start.elapsed()), "ms", None);
        ensure!(misses.iter().filter(|miss| miss["cause"] == "changed").count() == large, "why lacks some misses");
        settle(&daemon.cli, count + large * large::MIXED)?;
        invocations(&mut reader, &ids, large).context("invocation")?;
    }
    reader.report.finish();
    Ok(())
}

fn main() -> Result<()> {
    options::parse().map_or(Ok(()), |options| support::block_on(measure(options)))
}
