//! Every kind of load on one daemon at once, with faults at random moments.

mod cache;
mod history;
mod levels;
mod queue;
#[allow(dead_code, reason = "the queue's benchmark uses the rest")]
#[path = "../queue/client.rs"]
mod queue_client;
#[path = "../support/mod.rs"]
mod support;
#[path = "../targets/client.rs"]
mod target_client;
mod tools;
mod trial;

use anyhow::{Context, Result, ensure};
use levels::Sample;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{fs, thread};
use support::block_on;
use support::cli::Cli;
use support::disk::Disk;
use support::load::Load;
use support::options::{self, within};
use support::report::{Report, Target, ms};
use support::server::{Server, free_address, peer_command, peer_is_installed};
use trial::{Fault, Trial};

const SOURCES: &str = env!("CARGO_MANIFEST_DIR");
const SAMPLING_PERIOD: Duration = Duration::from_secs(2);
/// The mean number of faults, all in the first half.
const KILLS: f64 = 15.0;
const FULL_TIME: Duration = Duration::from_secs(10);
/// How soon the daemon must have noticed that there is room again.
const RECOVERY: Duration = Duration::from_secs(3);
const SHORTEST_MEAN_LIFE: Duration = Duration::from_secs(10);

/// Every kind of load on one daemon at once, with faults at random moments of the first half.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// How long it runs. The targets are meant for 20 or more
    #[arg(long, default_value_t = 20.0, value_parser = within(0.5..=600.0))]
    minutes: f64,
    /// Decides the data and the moments of the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The other two put the data folder on a loop device, which needs root
    #[arg(long, value_enum, default_value_t = Fault::Kill)]
    fault: Fault,
}

/// With these, nothing has a reason to grow for longer than `retention`.
fn settings(folder: &Path, retention: Duration) -> String {
    let (age, size, bucket) = (retention.as_secs(), cache::MAX_SIZE, queue_client::BUCKET);
    format!(
        "cache.max_size = '{size}B'
         history = {{ max_age = '{age}s', why_max_size = '4MiB' }}
         partitions.max_age = '{age}s'
         just.repositories = [{:?}]
         queue.buckets = [{{ name = '{bucket}', acls = [{{ role = 'WRITER', group = '*' }}] }}]",
        folder.join("live")
    )
}

/// Returns at its first answer. It runs in the clients root, where the compiler is.
fn start(Trial { binary, folder, data_dir, address, .. }: &Trial) -> Result<Server> {
    let mut command = peer_command(&binary.to_string_lossy(), folder);
    command.env(
        "CLIENTS_BIND",
        std::env::join_paths([
            folder.as_path(),
            data_dir.parent().unwrap_or(folder),
            binary.parent().unwrap_or(folder),
        ])?,
    );
    command.args(["serve", "--listen", &address.to_string(), "--config"]).arg(folder.join("settings.toml"));
    let server = Server::at(*address, folder, command.arg("--data-dir").arg(data_dir))?;
    block_on(Load::connect(&server, "start"))?;
    Ok(server)
}

/// Prints the warnings and errors of the daemon's latest life.
fn review_log(folder: &Path) -> Result<()> {
    let log = fs::read_to_string(folder.join("log"))?;
    let complaints = log.lines().filter(|line| line.contains("WARN") || line.contains("ERROR"));
    let complaints = complaints.filter(|line| !line.contains("the cache is too small"));
    complaints.take(10).for_each(|line| eprintln!("daemon: {line}"));
    ensure!(!log.contains("panicked at"), "the daemon panicked:\n{log}");
    Ok(())
}

#[derive(Default)]
struct Course {
    faults: usize,
    /// From each kill to the next answer.
    outages: Vec<Duration>,
    /// Those since the last fault.
    samples: Vec<Sample>,
}

/// Returns once the daemon should be well again.
fn strike(trial: &Trial, disk: &mut Option<Disk>, mut server: Server, course: &mut Course) -> Result<Server> {
    course.faults += 1;
    course.samples.clear();
    if let Some(disk) = disk.as_ref().filter(|_| trial.fault == Fault::FullDisk) {
        trial.is_full.store(true, SeqCst);
        disk.fill_for(FULL_TIME)?;
        thread::sleep(RECOVERY);
        if !server.has_ended()? {
            trial.phase.fetch_add(2, SeqCst);
            trial.is_full.store(false, SeqCst);
            return Ok(server);
        }
        eprintln!("The daemon ended on the full disk, and is started again as systemd would.");
    }
    trial.phase.fetch_add(1, SeqCst);
    trial.is_full.store(false, SeqCst);
    let killed = Instant::now();
    drop(server);
    review_log(&trial.folder)?;
    disk.iter_mut().filter(|_| trial.fault == Fault::PowerCut).try_for_each(Disk::cut_power)?;
    let server = start(trial)?;
    trial.phase.fetch_add(1, SeqCst);
    course.outages.push(killed.elapsed());
    Ok(server)
}

/// Strikes and samples the daemon until the time is up or a load has failed.
fn steer(trial: &Trial, disk: &mut Option<Disk>, mut server: Server) -> Result<(Server, Course)> {
    let (mut rng, mut course, mut minute) = (trial.rng("kills"), Course::default(), 0);
    let mean_life = trial.length.div_f64(2.0 * KILLS).max(SHORTEST_MEAN_LIFE);
    let mut next_kill = || trial.began.elapsed() + mean_life.mul_f64(rng.below(2000) as f64 / 1000.0);
    let mut kill_at = next_kill().min(trial.length / 4);
    println!("minute faults{}", Sample::heading());
    while trial.began.elapsed() < trial.length && !trial.is_over.load(SeqCst) {
        let until_kill = (kill_at < trial.length / 2).then(|| kill_at.saturating_sub(trial.began.elapsed()));
        if let Some(wait) = until_kill.filter(|wait| *wait < SAMPLING_PERIOD) {
            thread::sleep(wait);
            server = strike(trial, disk, server, &mut course)?;
            kill_at = next_kill();
            continue;
        }
        thread::sleep(SAMPLING_PERIOD);
        let sample = course.samples.push_mut(Sample::take(&trial.data_dir, server.pid()));
        if trial.began.elapsed().as_secs() / 60 > minute {
            minute += 1;
            println!("{minute:>6}{:>7}{}", course.faults, sample.row());
        }
    }
    Ok((server, course))
}

/// Gives each load a thread, so that none holds up another.
fn run_loads(
    trial: &Trial,
    disk: &mut Option<Disk>,
    tree: &str,
    server: Server,
    report: &mut Report,
) -> Result<Server> {
    let minutes = Mutex::new(vec![Vec::new(); trial.length.as_secs().div_ceil(60) as usize]);
    let loads: [(&str, &(dyn Fn() -> Result<String> + Sync)); 8] = [
        ("cache", &|| block_on(cache::load(trial))),
        ("timed lookups", &|| block_on(cache::timed_lookups(trial, &minutes))),
        ("Bazel", &|| block_on(tools::bazel(trial))),
        ("queue", &|| block_on(queue::load(trial))),
        ("partitions", &|| block_on(tools::partitions(trial))),
        ("completed actions", &|| block_on(history::completed_actions(trial))),
        ("build events", &|| block_on(history::build_events(trial))),
        ("targets", &|| block_on(tools::targets(trial, tree))),
    ];
    let (steered, outcomes) = thread::scope(|scope| {
        let threads = loads.map(|(name, load)| {
            scope.spawn(move || {
                let outcome = load().inspect_err(|error| eprintln!("FAILED {name}: {error:#}"));
                trial.is_over.store(true, SeqCst);
                outcome.map(|summary| format!("{name}: {summary}")).context(name)
            })
        });
        let steered = steer(trial, disk, server);
        trial.is_over.store(true, SeqCst);
        while !threads.iter().all(|it| it.is_finished()) && trial.began.elapsed() < trial.length + trial::GRACE {
            thread::sleep(Duration::from_millis(100));
        }
        if let (Ok((server, _)), false) = (&steered, threads.iter().all(|it| it.is_finished())) {
            // That frees a command that waits for it.
            _ = server.kill();
        }
        (steered, threads.map(|thread| thread.join().expect("a load does not panic")))
    });
    let (server, Course { faults, outages, samples }) = steered?;
    review_log(&trial.folder)?;
    println!("\n{}\n", outcomes.into_iter().collect::<Result<Vec<_>>>()?.join("\n"));

    let down = outages.iter().sum::<Duration>().as_secs_f64();
    println!("{faults} faults. Lookups leave out the {down:.1} s from {} kills to the next answer.", outages.len());
    report.figure("longest of those", ms(outages.into_iter().max().unwrap_or_default()), "ms", None);
    for (minute, mut times) in minutes.into_inner()?.into_iter().enumerate() {
        times.sort();
        let slowest = ms(*times.last().with_context(|| format!("no lookup was made in minute {}", minute + 1))?);
        let name = format!("minute {}: p99 of {} lookups (slowest {slowest:.0} ms)", minute + 1, times.len());
        report.figure(&name, ms(times[times.len() * 99 / 100]), "ms", Some(Target::AtMost(100.0)));
    }
    levels::judge(&samples, report);
    Ok(server)
}

fn soak(Options { common, minutes, seed, fault }: Options, folder: &Path) -> Result<()> {
    common.check_names(&[])?;
    let (binary, length) = (common.binary.canonicalize()?, Duration::from_secs_f64(minutes * 60.0));
    let retention = Duration::from_secs((length.as_secs() / 8).clamp(30, 300));
    let mut disk = (fault != Fault::Kill).then(Disk::new).transpose()?;
    let data_dir = disk.as_ref().map_or(folder.into(), Disk::mount_point).join("data");
    let (tree, address) = (tools::prepare(folder)?, free_address()?);
    fs::write(folder.join("settings.toml"), settings(folder, retention))?;
    let mut trial = Trial {
        address,
        cli: Cli::new(&binary, &data_dir),
        binary,
        folder: folder.into(),
        data_dir,
        fault,
        is_full: false.into(),
        seed,
        began: Instant::now(),
        length,
        retention,
        phase: 0.into(),
        is_over: false.into(),
    };
    let server = start(&trial)?;
    block_on(cache::prepare(&trial))?;
    trial.began = Instant::now();
    let mut report = Report::default();
    let server = run_loads(&trial, &mut disk, &tree, server, &mut report)?;
    let status = trial.cli.status()?;
    println!("\nWarnings: {}", status["warnings"]);
    block_on(server.stop())?;
    ensure!(
        trial.cli.command().arg("check").arg("--data-dir").arg(&trial.data_dir).status()?.success(),
        "check failed"
    );
    report.finish();
    Ok(())
}

fn main() -> Result<()> {
    let Some(options) = options::parse() else { return Ok(()) };
    ensure!(peer_is_installed("bazel"), "this needs the root that tests/clients/setup builds");
    let folder = tempfile::tempdir()?;
    soak(options, folder.path()).with_context(|| format!("its files are kept in {}", folder.keep().display()))
}
