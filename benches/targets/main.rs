//! What a ServeTarget hit and a miss cost, beside stock `just serve`.

mod client;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Context, Result, ensure};
use client::Client;
use futures_util::future::try_join_all;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use support::options::{self, within};
use support::procfs::settled_cpu;
use support::report::{Report, Target, ms};
use support::server::{Server, peer_command, peer_is_installed};

const SOURCES: &str = env!("CARGO_MANIFEST_DIR");
const IN_FLIGHT: usize = 8;

/// What a ServeTarget hit and a miss cost, beside stock `just serve`. The names are hit, miss, edit and trivial.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Multiplies the number of misses, and the time that hits are given
    #[arg(long, default_value_t = 1.0, value_parser = within(0.01..=10.0))]
    scale: f64,
}

struct Contender {
    client: Client,
    server: Server,
}

/// Ours, then the stock one. Both run in the clients root, where the compiler is.
async fn start(binary: &Path, folder: &Path) -> Result<[Contender; 2]> {
    let (binary, settings) = (binary.canonicalize()?, folder.join("settings.toml"));
    std::fs::write(&settings, format!("just.repositories = {:?}", ["packed.git", "live"].map(|it| folder.join(it))))?;
    let shared = std::env::join_paths([folder, binary.parent().context("the binary is in no folder")?])?;
    let ours = Server::on_free_port(folder, |address| {
        let mut command = peer_command(&binary.to_string_lossy(), folder);
        command.env("CLIENTS_BIND", shared).args(["serve", "--listen", &address.to_string(), "--config"]);
        command.arg(settings).arg("--data-dir").arg(folder.join("data"));
        command
    })?;
    let stock = Server::on_free_port(&folder.join("live"), |address| {
        let mut command = Command::new(format!("{SOURCES}/tests/clients/just/reference-server"));
        command.arg(address.port().to_string()).arg(folder);
        command
    })?;
    let contender =
        async |server: Server| anyhow::Ok(Contender { client: Client::connect(server.address).await?, server });
    Ok([contender(ours).await?, contender(stock).await?])
}

/// The median wall time in milliseconds. The servers take turns, and must build the same artifacts.
async fn misses(both: &[Contender; 2], tree: &str, target: &str, variables: Vec<[usize; 2]>) -> Result<[f64; 2]> {
    let mut times = [Vec::new(), Vec::new()];
    for variables in variables {
        let mut artifacts = Vec::new();
        for (Contender { client, .. }, times) in both.iter().zip(&mut times) {
            let (request, began) = (client.prepare(tree, target, variables).await?, Instant::now());
            let value = client.serve(&request).await?;
            times.push(began.elapsed());
            artifacts.push(client.artifacts(value).await?);
        }
        ensure!(artifacts[0] == artifacts[1], "the servers built different things: {artifacts:?}");
    }
    Ok(times.map(|mut times| {
        times.sort();
        ms(times[times.len() / 2])
    }))
}

/// Server CPU for each, in microseconds.
async fn hits(Contender { client, server }: &Contender, tree: &str, target: &str, time: Duration) -> Result<f64> {
    let request = client.prepare(tree, target, [0, 0]).await?;
    let (value, before, began) = (client.serve(&request).await?, settled_cpu(server.pid()), Instant::now());
    let ask = async |_| {
        let mut count = 0;
        while began.elapsed() < time {
            ensure!(client.serve(&request).await? == value, "a hit gave another value");
            count += 1;
        }
        Ok(count)
    };
    let count: u32 = try_join_all((0..IN_FLIGHT).map(ask)).await?.into_iter().sum();
    Ok(ms(settled_cpu(server.pid()).saturating_sub(before)) * 1e3 / f64::from(count))
}

fn compare(report: &mut Report, name: &str, [ours, stock]: [f64; 2], unit: &str, most_percent: Option<f64>) {
    report.figure(&format!("{name}, ours"), ours, unit, None);
    report.figure(&format!("{name}, stock"), stock, unit, None);
    report.figure(&format!("{name}, ours of stock"), 100.0 * ours / stock, "%", most_percent.map(Target::AtMost));
}

async fn measure(Options { common, scale }: Options) -> Result<()> {
    common.check_names(&["hit", "miss", "edit", "trivial"].map(String::from))?;
    ensure!(peer_is_installed("justbuild"), "this needs the root that tests/clients/setup builds");
    let (folder, mut report) = (tempfile::tempdir()?, Report::default());
    let mut project = peer_command(&format!("{SOURCES}/benches/targets/project"), folder.path());
    let made = project.arg(folder.path()).current_dir(SOURCES).output()?;
    ensure!(made.status.success(), "cannot make the project: {}", String::from_utf8_lossy(&made.stderr));
    let (tree, both) = (str::from_utf8(&made.stdout)?.trim(), start(&common.binary, folder.path()).await?);
    let rounds =
        |count, variables: fn(usize) -> [usize; 2]| (1..=support::scaled(count, scale)).map(variables).collect();

    // Off the clock, each server's first build.
    let needs_lua = ["hit", "edit"].iter().any(|name| common.wants(name));
    misses(&both, tree, if needs_lua { "lua" } else { "trivial" }, vec![[0, 0]]).await?;
    if common.wants("hit") {
        let time = Duration::from_secs(3).mul_f64(scale);
        for target in ["lua", "trivial"] {
            let cpu = [hits(&both[0], tree, target, time).await?, hits(&both[1], tree, target, time).await?];
            compare(&mut report, &format!("hit of {target}: CPU"), cpu, "us", Some(50.0));
        }
    }
    if common.wants("miss") {
        let times = misses(&both, tree, "lua", rounds(3, |round| [round, 0])).await?;
        compare(&mut report, "miss of lua: wall time", times, "ms", Some(150.0));
    }
    if common.wants("edit") {
        let times = misses(&both, tree, "lua", rounds(9, |round| [0, round])).await?;
        compare(&mut report, "miss of lua after an edit: wall time", times, "ms", Some(150.0));
    }
    if common.wants("trivial") {
        let times = misses(&both, tree, "trivial", rounds(21, |round| [round, 0])).await?;
        compare(&mut report, "miss of trivial: wall time", times, "ms", None);
    }
    report.finish();
    Ok(())
}

fn main() -> Result<()> {
    options::parse().map_or(Ok(()), |options| support::block_on(measure(options)))
}
