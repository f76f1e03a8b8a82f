//! Stock justbuild, run in a directory of its own to analyse a target and have its actions executed.
//!
//! It reaches the daemon through a socket in that directory, which no other user can open, so it needs neither a token nor
//! TLS, and whatever comes that way can be put down to its target.

use super::analyser_output::{self, AnalyserExit, AnalysisOutcome, BUILD_ROOT, LOG_FILE};
use super::key::{GIT_DIRECTORY, MAIN_REPOSITORY, RepositoryGraph, TargetKey};
use super::sources::write_git_directory;
use super::{Endpoint, Error, Mode, Options, Request};
use crate::access::Caller;
use crate::base::background::blocking;
use crate::base::files::{self, AtPath, with_short_path};
use crate::base::process::Group;
use crate::base::scratch;
use crate::proto::raw::RequestMetadata;
use rustix::process::{Pid, Resource, Rlimit};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::net::{UnixListener, UnixStream};
use tokio::process::{Child, Command};
use tokio::sync::{Mutex, Semaphore, SemaphorePermit, mpsc};

/// The names that justbuild may have on the PATH. Debian's comes first, since there `just` is another program.
const PROGRAM_NAMES: [&str; 2] = ["justbuild", "just"];
/// justbuild takes only HOST:PORT, and hands that to gRPC, for which this is the socket `1` in the working directory.
const DAEMON_ADDRESS: &str = "unix:1";
const SOCKET_FILE: &str = "1";
const REPOSITORIES_FILE: &str = "repositories.json";
const CONFIGURATION_FILE: &str = "configuration.json";
const DISPATCH_FILE: &str = "dispatch.json";
/// How many actions one analyser has in flight. The executor decides how many run.
const MAX_ACTIONS_IN_FLIGHT: &str = "32";
const VERSION_TIMEOUT: Duration = Duration::from_secs(30);
const INSTALL_ADVICE: &str =
    "install justbuild 1.6 or later (on Debian: apt install justbuild), or give its path as just.program";

/// A connection of an analyser to the daemon.
pub struct Visitor {
    pub stream: UnixStream,
    /// The caller who asked for the target.
    pub caller: Arc<Caller>,
    pub metadata: RequestMetadata,
}

/// All that an analyser needs to build one target.
pub struct Analysis<'a> {
    pub request: &'a Request,
    pub key: TargetKey,
    pub graph: RepositoryGraph,
    /// The checked dispatch list, as JSON.
    pub dispatch: Option<String>,
    /// The directories of git objects that hold the roots.
    pub object_directories: Vec<PathBuf>,
    pub endpoint: Option<&'a Endpoint>,
    /// The metadata that the analyser's calls are recorded under.
    pub metadata: RequestMetadata,
}

pub struct Analyser {
    /// Holds the scratch directories of the analysers that run.
    directory: PathBuf,
    /// The program that the settings name.
    configured_program: Option<PathBuf>,
    /// The program whose version has been checked.
    checked_program: Mutex<Option<PathBuf>>,
    permits: Semaphore,
    timeout: Duration,
    action_timeout: Duration,
    max_memory: Option<u64>,
    visitors: mpsc::UnboundedSender<Visitor>,
    /// How many times the program has been started for a target.
    pub starts: AtomicU64,
}

/// The right to run the program.
pub struct AnalyserPermit<'a> {
    analyser: &'a Analyser,
    program: PathBuf,
    _permit: SemaphorePermit<'a>,
}

/// The directory that one analyser runs in. Dropping this removes it in the background.
struct ScratchDirectory {
    path: PathBuf,
}

impl Drop for ScratchDirectory {
    fn drop(&mut self) {
        let path = std::mem::take(&mut self.path);
        // What stays is removed at the next start.
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn_blocking(move || files::remove_tree(&path));
        }
    }
}

fn remove_leftovers(directory: &Path) -> io::Result<()> {
    for leftover in scratch::leftovers(directory)? {
        files::remove_tree(&leftover)?;
    }
    Ok(())
}

impl Analyser {
    pub fn new(directory: PathBuf, options: &Options, visitors: mpsc::UnboundedSender<Visitor>) -> Self {
        // After kill -9, an analyser may be writing there for a moment longer.
        if let Err(error) = remove_leftovers(&directory) {
            tracing::warn!(%error, "cannot remove what earlier analysers left");
        }
        Self {
            directory,
            configured_program: options.program.clone(),
            checked_program: Mutex::default(),
            permits: Semaphore::new(options.analysers),
            timeout: options.timeout,
            action_timeout: options.action_timeout,
            max_memory: options.max_memory,
            visitors,
            starts: AtomicU64::new(0),
        }
    }

    /// The path of justbuild. It is looked for each time, so that it can be installed while we run.
    pub fn find_program(&self) -> Option<PathBuf> {
        let program = match &self.configured_program {
            Some(program) if program.is_file() => program.clone(),
            Some(_) => return None,
            None => PROGRAM_NAMES.into_iter().find_map(find_on_path)?,
        };
        std::path::absolute(program).ok()
    }

    /// Checks that there is a usable program, and waits until another analyser may run.
    pub async fn acquire(&self) -> Result<AnalyserPermit<'_>, Error> {
        let Some(program) = self.find_program() else {
            let why = format!("the target is not in the cache, and nothing here can build it; {INSTALL_ADVICE}");
            return Err(Error::Unmet(why));
        };
        let mut checked_program = self.checked_program.lock().await;
        if checked_program.as_ref() != Some(&program) {
            check_version(&program).await?;
            *checked_program = Some(program.clone());
        }
        drop(checked_program);
        let permit = self.permits.acquire().await.map_err(|_| Error::stopping())?;
        Ok(AnalyserPermit { analyser: self, program, _permit: permit })
    }

    fn limit_memory(&self, process: &Child) {
        let Some(pid) = process.id().and_then(|id| Pid::from_raw(id as i32)) else { return };
        let limit = Rlimit { current: self.max_memory, maximum: self.max_memory };
        // This fails only if the analyser has ended already.
        let _ = rustix::process::prlimit(Some(pid), Resource::Data, limit);
    }

    /// Hands the analyser's connections to the daemon's server. Returns only when the listener fails.
    async fn accept_connections(&self, listener: &UnixListener, analysis: &Analysis<'_>) -> io::Error {
        loop {
            let stream = match listener.accept().await {
                Ok((stream, _address)) => stream,
                Err(error) => return error,
            };
            let caller = analysis.request.caller.clone();
            let _ = self.visitors.send(Visitor { stream, caller, metadata: analysis.metadata.clone() });
        }
    }
}

fn find_on_path(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).map(|directory| directory.join(name)).find(|program| program.is_file())
}

async fn check_version(program: &Path) -> Result<(), Error> {
    match read_version(program).await {
        Some(VersionReply { version: (1, 6.., _) }) => Ok(()),
        _ => Err(Error::Unmet(format!("{} is not a justbuild that we can use; {INSTALL_ADVICE}", program.display()))),
    }
}

/// What `just version` prints.
#[derive(serde::Deserialize)]
struct VersionReply {
    /// The major, minor and patch numbers.
    version: (u32, u32, u32),
}

async fn read_version(program: &Path) -> Option<VersionReply> {
    let mut command = Command::new(program);
    command.arg("version").env_clear().current_dir("/").stdin(Stdio::null()).kill_on_drop(true);
    // With this, the command runner of the same name cannot find a recipe called "version".
    command.env("JUST_JUSTFILE", "/dev/null");
    let Ok(Ok(output)) = tokio::time::timeout(VERSION_TIMEOUT, command.output()).await else { return None };
    serde_json::from_slice(&output.stdout).ok()
}

/// What an analyser finds in its directory when it starts.
struct AnalyserInputs {
    repositories: String,
    configuration: String,
    dispatch: String,
    object_directories: Vec<PathBuf>,
}

/// The daemon's ends of an analyser's directory.
struct AnalyserFiles {
    log: File,
    listener: UnixListener,
}

impl AnalyserInputs {
    fn new(analysis: &Analysis<'_>) -> Self {
        Self {
            repositories: analysis.graph.to_configuration(),
            configuration: analysis.key.configuration.clone(),
            dispatch: analysis.dispatch.clone().unwrap_or("[]".into()),
            object_directories: analysis.object_directories.clone(),
        }
    }

    /// Creates and fills the analyser's directory. It waits for the disk.
    fn write(self, directory: &Path) -> io::Result<AnalyserFiles> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        write_git_directory(&directory.join(GIT_DIRECTORY), &self.object_directories)?;
        fs::write(directory.join(REPOSITORIES_FILE), self.repositories)?;
        fs::write(directory.join(CONFIGURATION_FILE), self.configuration)?;
        fs::write(directory.join(DISPATCH_FILE), self.dispatch)?;
        let listener = with_short_path(&directory.join(SOCKET_FILE), |path| UnixListener::bind(path))?;
        let log = File::create(directory.join(LOG_FILE))?;
        Ok(AnalyserFiles { log, listener })
    }
}

impl AnalyserPermit<'_> {
    /// Runs the program once, and reads what it has left.
    pub async fn run(&self, analysis: &Analysis<'_>) -> Result<AnalysisOutcome, Error> {
        let analyser = self.analyser;
        let scratch = ScratchDirectory { path: scratch::new_path(&analyser.directory) };
        let inputs = AnalyserInputs::new(analysis);
        let directory = scratch.path.clone();
        let AnalyserFiles { log, listener } = blocking(move || inputs.write(&directory)).await.at(&scratch.path)?;

        let mut command = self.command(analysis);
        command.current_dir(&scratch.path).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        let mut group = Group::spawn(&mut command, Duration::ZERO).at(&self.program)?;
        analyser.starts.fetch_add(1, Relaxed);
        analyser.limit_memory(&group.leader);

        let waited = tokio::select! {
            waited = tokio::time::timeout(analyser.timeout, group.leader.wait()) => waited,
            error = analyser.accept_connections(&listener, analysis) => return Err(error.into()),
        };
        let exit = match waited {
            Ok(status) => AnalyserExit::Ended(status?),
            Err(_) => AnalyserExit::TimedOut(analyser.timeout),
        };
        // This ends whatever is still running.
        drop(group);
        let mode = analysis.request.mode;
        blocking(move || {
            let outcome = analyser_output::read(&scratch.path, mode, exit);
            drop(scratch);
            outcome
        })
        .await
    }

    fn command(&self, analysis: &Analysis<'_>) -> Command {
        let mut command = Command::new(&self.program);
        command.env_clear();
        command.args(["build", "--plain-log", "--local-build-root", BUILD_ROOT, "--main", MAIN_REPOSITORY]);
        command.args(["-C", REPOSITORIES_FILE, "-c", CONFIGURATION_FILE, "--endpoint-configuration", DISPATCH_FILE]);
        match analysis.endpoint {
            Some(endpoint) => command.args(endpoint.analyser_flags()),
            None => command.args(["-r", DAEMON_ADDRESS]),
        };
        command.args(["-J", MAX_ACTIONS_IN_FLIGHT]);
        command.args(["--action-timeout", &self.analyser.action_timeout.as_secs().max(1).to_string()]);
        if analysis.request.mode == Mode::Compatible {
            command.arg("--compatible");
        }
        for (name, value) in &analysis.request.properties {
            command.arg(format!("--remote-execution-property={name}:{value}"));
        }
        command.args(["--", &analysis.key.module, &analysis.key.name]);
        command
    }
}
