//! The loads that run real programs: Bazel, `buildyard partitions build`, and justbuild behind ServeTarget.

use crate::SOURCES;
use crate::support::server::peer_command;
use crate::target_client::Client;
use crate::trial::{Trial, require};
use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

const WEEKS: usize = 20;
const GRAPH: &str = "soak";
/// This many targets are kept in use, and the oldest is replaced after this many hits.
const TARGETS: usize = 10;
const HITS_PER_MISS: usize = 400;

/// Makes the repositories and the graph's programs, and returns the tree that has the targets.
pub fn prepare(folder: &Path) -> Result<String> {
    fs::create_dir(folder.join("graph"))?;
    for (from, to) in [("soak/job", "job"), ("partitions/job", "config"), ("partitions/lookup", "lookup")] {
        fs::copy(format!("{SOURCES}/benches/{from}"), folder.join("graph").join(to))?;
    }
    let mut project = peer_command(&format!("{SOURCES}/benches/targets/project"), folder);
    let made = project.arg(folder).current_dir(SOURCES).output()?;
    ensure!(made.status.success(), "cannot make the project: {}", String::from_utf8_lossy(&made.stderr));
    Ok(str::from_utf8(&made.stdout)?.trim().into())
}

pub async fn bazel(trial: &Trial) -> Result<String> {
    let (mut started, mut passed, mut survivors) = (0, 0, 0);
    let outcome = trial.through_kills(async |life| {
        let mut pace = life.pace(Duration::from_secs(1));
        while pace.turn().await? {
            started += 1;
            // It stands for another machine, so it gives way to the daemon.
            let mut command = Command::new("nice");
            command.arg(format!("{SOURCES}/tests/clients/bazel.sh")).args([&trial.address.to_string(), "exec"]);
            command.args(["--remote_retries=20", &format!("--bes_backend=grpc://{}", trial.address)]);
            let output = command.env("LIMIT", "300").env_remove("SETUP").output()?;
            let complaint = String::from_utf8_lossy(&output.stderr);
            require(!complaint.contains("outputs of the two builds differ"), || complaint.to_string())?;
            if !output.status.success() && life.met_fault() {
                eprintln!("Bazel failed through a fault:\n{complaint}");
            }
            ensure!(output.status.success(), "{complaint}");
            passed += 1;
            survivors += usize::from(life.met_fault());
        }
        Ok(())
    });
    outcome.await?;
    ensure!(passed > 0, "no build passed");
    Ok(format!("{passed} of {started} pairs of builds passed, {survivors} of them through a fault"))
}

fn build_partition(trial: &Trial, request: &str, wanted: &[&str]) -> Result<()> {
    let programs = trial.folder.join("graph").display().to_string();
    let (lookup, job) = (format!("{programs}/lookup"), format!("//:rollup={programs}/job"));
    let start = ["partitions", "build", "--graph", GRAPH, "--lookup", &lookup, "--job", &job];
    trial.cli.json::<Value>(&[&start[..], &["--build-request-id", request], wanted].concat()).map(drop)
}

fn audit_partitions(trial: &Trial, completed: &[(String, Instant)]) -> Result<()> {
    let overlaps = fs::read_to_string(trial.folder.join("graph/overlap")).unwrap_or_default();
    require(overlaps.is_empty(), || format!("two jobs made these at once: {overlaps}"))?;
    if completed.is_empty() {
        return Ok(());
    }
    let query = "SELECT build_request_id AS id FROM build_events JOIN build_request_events USING (event_id) \
                 WHERE status = 'BUILD_REQUEST_COMPLETED'";
    let rows: Vec<Value> = trial.cli.json(&["sql", "--graph", GRAPH, query])?;
    let ids: HashSet<_> = rows.iter().filter_map(|row| row["id"].as_str()).collect();
    let mut due = completed.iter().filter(|(_, began)| trial.keeps(*began));
    due.try_for_each(|(id, _)| require(ids.contains(id.as_str()), || format!("the end of request {id} is lost")))
}

/// In each turn two requests force one day, while a third wants its week.
pub async fn partitions(trial: &Trial) -> Result<String> {
    let (mut rng, mut completed) = (trial.rng("partitions"), Vec::new());
    let outcome = trial.through_kills(async |life| {
        audit_partitions(trial, &completed)?;
        let mut pace = life.pace(Duration::from_secs(2));
        while pace.turn().await? {
            let (number, began) = (rng.below(WEEKS), Instant::now());
            let (day, week) = (format!("daily/{number}/{}", rng.below(7)), format!("weekly/{number}"));
            let requests = [&["--force", &day][..], &["--force", &day], &[&week]].map(|it| (rng.uuid(), it.to_vec()));
            let outcomes = thread::scope(|scope| {
                let runs = requests.each_ref().map(|(id, wanted)| scope.spawn(|| build_partition(trial, id, wanted)));
                runs.map(|run| run.join().expect("it does not panic"))
            });
            let passed = requests.into_iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok());
            completed.extend(passed.map(|((id, _), _)| (id, began)));
            outcomes.into_iter().collect::<Result<()>>()?;
        }
        audit_partitions(trial, &completed)
    });
    outcome.await.map(|()| format!("{} requests completed", completed.len()))
}

fn analyses(trial: &Trial) -> Result<u64> {
    let (mut stream, mut page) = (TcpStream::connect(trial.address)?, String::new());
    stream.set_read_timeout(Some(Duration::from_mins(1)))?;
    stream.write_all(format!("GET /metrics HTTP/1.0\r\nHost: {}\r\n\r\n", trial.address).as_bytes())?;
    stream.read_to_string(&mut page)?;
    let count = page.lines().find_map(|line| line.strip_prefix("buildyard_target_analyses_total ")?.parse().ok());
    count.context("the metrics do not count analyses")
}

/// A target that is in use must keep its value, and never be analysed again.
pub async fn targets(trial: &Trial, tree: &str) -> Result<String> {
    let (mut served, mut hits, mut misses) = (Vec::new(), 0, 0);
    let outcome = trial.through_kills(async |life| {
        let (client, mut pace) = (Client::connect(trial.address).await?, life.pace(Duration::from_millis(50)));
        let mut allowed = analyses(trial)?;
        served.retain(|_| trial.spares_cache());
        while pace.turn().await? {
            if served.is_empty() || misses <= hits / HITS_PER_MISS {
                misses += 1;
                let request = client.prepare(tree, "trivial", [misses, 0]).await?;
                served.push((client.serve(&request).await?, request));
                served.drain(..served.len().saturating_sub(TARGETS));
                allowed += 1;
            }
            let (value, request) = &served[hits % served.len()];
            require(client.serve(request).await? == *value, || "a hit gave another value".into())?;
            client.artifacts(value.clone()).await?;
            hits += 1;
            if hits.is_multiple_of(20) {
                trial
                    .require_cached(analyses(trial)? <= allowed, "a target that had been served was analysed again")?;
            }
        }
        Ok(())
    });
    outcome.await.map(|()| format!("{hits} hits, {misses} misses"))
}
