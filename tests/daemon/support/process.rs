//! Runs the binary, cut off from the environment and the files of whoever runs the tests.

use super::http::Http;
use super::{Client, eventually, within};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::{env, fs};

/// The binary under test.
pub const BINARY: &str = env!("CARGO_BIN_EXE_buildyard");
pub const ANY_PORT: &str = "127.0.0.1:0";

/// A temporary home folder, which lasts as long as any daemon that uses it.
#[derive(Clone)]
pub struct Home {
    folder: Arc<tempfile::TempDir>,
    /// The program that this home's commands run.
    binary: PathBuf,
}

impl Home {
    pub fn new() -> Self {
        Self { folder: Arc::new(tempfile::tempdir().unwrap()), binary: BINARY.into() }
    }

    /// The same folder, whose commands run another binary.
    pub fn with_binary(&self, binary: impl Into<PathBuf>) -> Self {
        Self { folder: Arc::clone(&self.folder), binary: binary.into() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.path("data")
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    pub fn command(&self) -> Command {
        self.command_under(&[])
    }

    /// The binary as the last argument of a wrapper, which must `exec` it.
    pub fn command_under(&self, wrapper: &[&str]) -> Command {
        let words = [wrapper, &[self.binary.to_str().unwrap()]].concat();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(self.folder.path()).stdin(Stdio::null()).env_clear();
        command.env("PATH", env::var_os("PATH").unwrap_or_default()).env("HOME", self.folder.path());
        command.env("XDG_DATA_HOME", self.path("xdg-data")).env("XDG_CONFIG_HOME", self.path("xdg-config"));
        command
    }

    /// `serve` on this home's data folder and a free port.
    pub fn serve(&self) -> Command {
        self.serve_under(&[])
    }

    pub fn serve_under(&self, wrapper: &[&str]) -> Command {
        let mut command = self.command_under(wrapper);
        command.args(["serve", "--listen", ANY_PORT, "--log-format", "json", "--data-dir"]).arg(self.data_dir());
        command
    }

    pub async fn start(&self, max_size: usize) -> Daemon {
        self.spawn(self.serve().args(["--max-size", &format!("{}KiB", max_size / 1024)])).await
    }

    pub async fn start_with(&self, settings: &str, arguments: &[&str]) -> Daemon {
        self.spawn(self.serve().arg("--config").arg(self.write("settings.toml", settings)).args(arguments)).await
    }

    /// Starts a daemon that logs JSON, and waits until it is ready.
    pub async fn spawn(&self, command: &mut Command) -> Daemon {
        let mut process = Process::spawn(command);
        let is = |event: &Value, message: &str| event["fields"]["message"] == message;
        eventually("the daemon to be ready", async || {
            if process.child.try_wait().unwrap().is_some() {
                panic!("the daemon did not start: {}", process.wait().await);
            }
            process.events().iter().any(|event| is(event, "ready"))
        })
        .await;
        let addresses = (process.events().iter().filter(|event| is(event, "listening")))
            .map(|event| event["fields"]["address"].as_str().unwrap().to_owned())
            .collect();
        Daemon { process, addresses, home: self.clone() }
    }
}

/// A child that is killed when dropped, and whose log is shown if the test fails.
pub struct Process {
    child: Child,
    log: Arc<Mutex<Vec<String>>>,
    reader: Option<JoinHandle<()>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let log = Arc::new(Mutex::new(Vec::new()));
        let (stderr, lines) = (BufReader::new(child.stderr.take().unwrap()), Arc::clone(&log));
        let reader = std::thread::spawn(move || {
            stderr.lines().map_while(Result::ok).for_each(|line| lines.lock().unwrap().push(line));
        });
        Self { child, log, reader: Some(reader) }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> Vec<String> {
        self.log.lock().unwrap().clone()
    }

    fn events(&self) -> Vec<Value> {
        self.log().iter().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Afterwards the log is complete.
    pub async fn wait(&mut self) -> ExitStatus {
        eventually("the process to exit", async || self.child.try_wait().unwrap().is_some()).await;
        if let Some(reader) = self.reader.take() {
            reader.join().unwrap();
        }
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let _ = self.reader.take().map(JoinHandle::join);
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("the daemon's last words:\n{}", log[log.len().saturating_sub(20)..].join("\n"));
        } else {
            // A panic in one task leaves the daemon serving, so a test could pass without noticing it.
            assert!(!log.iter().any(|line| line.contains("panicked at")), "the daemon panicked:\n{}", log.join("\n"));
        }
    }
}

pub struct Daemon {
    pub process: Process,
    /// As logged, in order.
    pub addresses: Vec<String>,
    pub home: Home,
}

impl Daemon {
    /// Large enough that nothing is evicted.
    pub const ROOMY: usize = 512 * super::MIB;

    pub async fn start() -> Self {
        Self::with_max_size(Self::ROOMY).await
    }

    pub async fn with_max_size(max_size: usize) -> Self {
        Home::new().start(max_size).await
    }

    pub async fn with_settings(settings: &str) -> Self {
        Home::new().start_with(settings, &[]).await
    }

    /// The first TCP listener.
    pub fn address(&self) -> &str {
        self.addresses.iter().find(|address| !address.starts_with("unix:")).expect("a TCP listener")
    }

    pub fn admin_socket(&self) -> String {
        unix(&self.home.data_dir().join("admin.sock"))
    }

    pub async fn client(&self) -> Client {
        Client::connect(self.address()).await
    }

    pub fn http(&self) -> Http {
        Http::new(self.address())
    }

    /// Runs a client command against this daemon.
    pub async fn cli(&self, arguments: &[&str]) -> Output {
        run(self.home.command().args(arguments).args(["--server", &self.addresses[0]])).await
    }

    pub async fn status(&self) -> Value {
        serde_json::from_slice(&self.cli(&["status", "--json"]).await.success()).unwrap()
    }

    /// A field of the cache's status.
    pub async fn count(&self, field: &str) -> u64 {
        let status = self.status().await;
        status["cache"][field].as_u64().unwrap_or_else(|| panic!("no cache.{field} in {status}"))
    }

    /// Anonymous resident memory in bytes.
    pub fn memory(&self) -> usize {
        self.bytes_in_status("RssAnon:")
    }

    /// The highest resident memory so far, in bytes.
    pub fn peak_memory(&self) -> usize {
        self.bytes_in_status("VmHWM:")
    }

    fn bytes_in_status(&self, label: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.pid())).unwrap();
        let figure = status.lines().find_map(|line| line.strip_prefix(label));
        let figure = figure.unwrap_or_else(|| panic!("no {label} in {status}"));
        figure.trim_end_matches("kB").trim().parse::<usize>().unwrap() * super::KIB
    }

    pub async fn stop(mut self) -> Home {
        self.process.signal(Signal::TERM);
        assert_eq!(self.process.wait().await.code(), Some(0));
        self.home
    }

    pub async fn kill(mut self) -> Home {
        self.process.signal(Signal::KILL);
        self.process.wait().await;
        self.home
    }
}

pub fn unix(path: &Path) -> String {
    format!("unix:{}", path.display())
}

pub struct Output {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Output {
    /// Returns standard output.
    #[track_caller]
    pub fn success(self) -> Vec<u8> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.success()).unwrap()
    }

    /// Returns standard error.
    #[track_caller]
    pub fn failure(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        assert!(self.stdout.is_empty(), "a failure wrote to standard output");
        assert!(!self.stderr.is_empty(), "a failure said nothing");
        self.stderr
    }
}

/// Runs a command that is expected to end by itself.
pub async fn run(command: &mut Command) -> Output {
    let mut command = tokio::process::Command::from(std::mem::replace(command, Command::new(BINARY)));
    let output = within("a command to end", command.kill_on_drop(true).output()).await.unwrap();
    Output { code: output.status.code(), stdout: output.stdout, stderr: String::from_utf8_lossy(&output.stderr).into() }
}

/// Whether this machine lets a wrapper such as `unshare` do its work.
pub async fn wrapper_works(home: &Home, wrapper: &[&str]) -> bool {
    let mut command = tokio::process::Command::from(home.command_under(wrapper));
    command.arg("--help").output().await.is_ok_and(|output| output.status.success())
}
