//! Servers as child processes on loopback, each ended when its handle is dropped.

use super::cli::Cli;
use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(120);
/// Runs a command in the root that holds other projects' servers.
const IN_CLIENTS_ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients/run");

pub struct Server {
    pub address: SocketAddr,
    pub spawned: Instant,
    process: Process,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Server {
    /// Waits until `listening`, which is given the server's log so far, yields its address.
    fn spawn(command: &mut Command, folder: &Path, listening: impl Fn(&str) -> Option<SocketAddr>) -> Result<Self> {
        let (path, program) = (folder.join("log"), PathBuf::from(command.get_program()));
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&path)?);
        let spawned = Instant::now();
        let mut process = Process(command.spawn().with_context(|| format!("starting {}", program.display()))?);
        loop {
            let log = fs::read_to_string(&path).unwrap_or_default();
            if process.0.try_wait()?.is_some() || spawned.elapsed() > PATIENCE {
                bail!("{} did not come up:\n{}", program.display(), fs::read_to_string(&path)?);
            }
            if let Some(address) = listening(&log) {
                return Ok(Self { address, spawned, process });
            }
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// For a server that must be told its port. `command` is given a free one.
    pub fn on_free_port(folder: &Path, command: impl FnOnce(SocketAddr) -> Command) -> Result<Self> {
        let address = free_address()?;
        Self::at(address, folder, &mut command(address))
    }

    /// For a command that listens on `address`.
    pub fn at(address: SocketAddr, folder: &Path, command: &mut Command) -> Result<Self> {
        Self::spawn(command, folder, |_| TcpStream::connect(address).ok().map(|_| address))
    }

    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        Ok(self.process.0.try_wait()?.is_some())
    }

    fn signal(&self, signal: Signal) -> std::io::Result<()> {
        Ok(kill_process(Pid::from_child(&self.process.0), signal)?)
    }

    /// kill -9, for use while load is running.
    pub fn kill(&self) -> std::io::Result<()> {
        self.signal(Signal::KILL)
    }

    /// SIGTERM, which must lead to a clean exit. It is async so that this process's connections can answer the
    /// server's goodbye.
    pub async fn stop(mut self) -> Result<()> {
        self.signal(Signal::TERM)?;
        let asked = Instant::now();
        while asked.elapsed() < PATIENCE {
            if let Some(status) = self.process.0.try_wait()? {
                ensure!(status.success(), "after SIGTERM the server ended with {status}");
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        bail!("the server did not stop on SIGTERM")
    }
}

/// The daemon with its settings and a new data folder, on which it can be started any number of times.
pub struct Daemon {
    pub cli: Cli,
    pub data_dir: PathBuf,
    folder: TempDir,
}

impl Daemon {
    /// `settings` is the text of the settings file.
    pub fn new(binary: &Path, settings: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("settings.toml"), settings)?;
        let data_dir = folder.path().join("data");
        Ok(Self { cli: Cli::new(binary, &data_dir), data_dir, folder })
    }

    /// With default settings, on a data folder that belongs to the caller.
    pub fn on(binary: &Path, data_dir: PathBuf) -> Result<Self> {
        Ok(Self { cli: Cli::new(binary, &data_dir), data_dir, ..Self::new(binary, "")? })
    }

    /// Returns as soon as the daemon listens, which may be before it is ready.
    pub fn start(&self) -> Result<Server> {
        let (mut command, folder) = (self.cli.command(), self.folder.path());
        command.args(["serve", "--listen", "127.0.0.1:0", "--log-format", "json"]);
        command.arg("--config").arg(folder.join("settings.toml")).arg("--data-dir").arg(&self.data_dir);
        Server::spawn(&mut command, folder, |log| {
            let lines = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            let mut listeners = lines.filter(|line| line["fields"]["message"] == "listening");
            listeners.find_map(|line| line["fields"]["address"].as_str()?.parse().ok())
        })
    }

    /// The disk space taken by a folder within the data folder.
    pub fn disk_use(&self, folder: &str) -> u64 {
        disk_use(&self.data_dir.join(folder))
    }
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

pub fn disk_use(path: &Path) -> u64 {
    let below = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| disk_use(&entry.path()));
    fs::metadata(path).map_or(0, |metadata| metadata.blocks() * 512) + below.sum::<u64>()
}

/// A program from the root that `tests/clients/setup` builds, able to see `folder`.
pub fn peer_command(program: &str, folder: &Path) -> Command {
    let mut command = Command::new(IN_CLIENTS_ROOT);
    command.env("CLIENTS_BIND", folder).arg(program);
    command
}

pub fn peer_is_installed(program: &str) -> bool {
    let probe = Command::new(IN_CLIENTS_ROOT).args(["which", program]).stdout(Stdio::null()).status();
    probe.is_ok_and(|status| status.success())
}
