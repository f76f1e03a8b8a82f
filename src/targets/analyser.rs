//! Stock justbuild, run in a folder of its own to analyse a target and have its actions executed.
//!
//! It reaches the daemon through a socket in that folder, which no other user can open, so it needs neither a token nor
//! TLS, and whatever comes that way can be put down to its target.

use super::key::{GIT_FOLDER, Graph, TargetKey};
use super::sources::write_git_folder;
use super::{Endpoint, Error, Mode, Options, Request};
use crate::access::Caller;
use crate::base::background::blocking;
use crate::base::files::{self, AtPath, with_short_path};
use crate::base::git::Kind;
use crate::base::process::Group;
use crate::base::size::MIB;
use crate::cache::Hash;
use crate::proto::raw::RequestMetadata;
use bytes::Bytes;
use rustix::process::{Pid, Resource, Rlimit};
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::net::{UnixListener, UnixStream};
use tokio::process::Command;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit, mpsc};

/// Debian's name comes first, since there `just` is another program.
const NAMES: [&str; 2] = ["justbuild", "just"];
/// justbuild takes only HOST:PORT, and hands that to gRPC, for which this is the socket `1` in the working directory.
const ADDRESS: &str = "unix:1";
const SOCKET: &str = "1";
/// Actions that one analyser has in flight. The executor decides how many run.
const ACTIONS: &str = "32";
/// The end of a longer log is kept.
const LONGEST_LOG: u64 = 4 * MIB;
const INSTALL: &str =
    "install justbuild 1.6 or later (on Debian: apt install justbuild), or give its path as just.program";

/// A connection of an analyser.
pub struct Visitor {
    pub stream: UnixStream,
    /// Who asked for the target.
    pub caller: Arc<Caller>,
    pub metadata: RequestMetadata,
}

pub struct Job<'a> {
    pub request: &'a Request,
    pub key: TargetKey,
    pub graph: Graph,
    pub dispatch: Option<String>,
    /// The folders of git objects that hold the roots.
    pub objects: Vec<PathBuf>,
    pub endpoint: Option<&'a Endpoint>,
    pub metadata: RequestMetadata,
}

pub enum Ending {
    /// With the export targets that it has built on the way.
    Built(Vec<Entry>),
    /// With the log.
    Failed(Bytes),
}

pub struct Entry {
    pub key: Hash,
    pub label: String,
    pub value: Bytes,
}

pub struct Analyser {
    folder: PathBuf,
    given: Option<PathBuf>,
    /// The program that has shown its version.
    checked: Mutex<Option<PathBuf>>,
    turns: Semaphore,
    timeout: Duration,
    action_timeout: Duration,
    max_memory: Option<u64>,
    visitors: mpsc::UnboundedSender<Visitor>,
    pub starts: AtomicU64,
}

/// The right to run the program.
pub struct Turn<'a> {
    analyser: &'a Analyser,
    program: PathBuf,
    _permit: SemaphorePermit<'a>,
}

/// It is removed in the background.
struct Scratch(PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        let folder = std::mem::take(&mut self.0);
        // What stays is removed at the next start.
        let _ = tokio::runtime::Handle::try_current().map(|it| it.spawn_blocking(move || files::remove_tree(&folder)));
    }
}

impl Analyser {
    pub fn new(folder: PathBuf, options: &Options, visitors: mpsc::UnboundedSender<Visitor>) -> Self {
        // After kill -9, an analyser may be writing there for a moment longer.
        if let Err(error) = files::remove_tree(&folder) {
            tracing::warn!(%error, "cannot remove what earlier analysers left");
        }
        Self {
            folder,
            given: options.program.clone(),
            checked: Mutex::default(),
            turns: Semaphore::new(options.analysers),
            timeout: options.timeout,
            action_timeout: options.action_timeout,
            max_memory: options.max_memory,
            visitors,
            starts: 0.into(),
        }
    }

    /// It is looked for each time, so that it can be installed while we run.
    pub fn find(&self) -> Option<PathBuf> {
        let folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
        let on_path = NAMES.iter().flat_map(|name| folders.iter().map(move |folder| folder.join(name)));
        let candidates: Vec<_> = self.given.clone().map_or_else(|| on_path.collect(), |given| vec![given]);
        std::path::absolute(candidates.into_iter().find(|path| path.is_file())?).ok()
    }

    pub async fn turn(&self) -> Result<Turn<'_>, Error> {
        let absent =
            || Error::Unmet(format!("the target is not in the cache, and nothing here can build it; {INSTALL}"));
        let (program, mut checked) = (self.find().ok_or_else(absent)?, self.checked.lock().await);
        if checked.as_ref() != Some(&program) {
            check_version(&program).await?;
            *checked = Some(program.clone());
        }
        drop(checked);
        Ok(Turn { analyser: self, program, _permit: self.turns.acquire().await.map_err(|_| Error::stopping())? })
    }
}

async fn check_version(program: &Path) -> Result<(), Error> {
    #[derive(serde::Deserialize)]
    struct About {
        version: (u32, u32, u32),
    }
    let mut command = Command::new(program);
    // With this, the command runner of the same name cannot find a recipe called "version".
    command.arg("version").env_clear().env("JUST_JUSTFILE", "/dev/null").current_dir("/").kill_on_drop(true);
    let output = tokio::time::timeout(Duration::from_secs(30), command.stdin(Stdio::null()).output()).await;
    match output.ok().and_then(|output| serde_json::from_slice(&output.ok()?.stdout).ok()) {
        Some(About { version: (1, 6.., _) }) => Ok(()),
        _ => Err(Error::Unmet(format!("{} is not a justbuild that we can use; {INSTALL}", program.display()))),
    }
}

impl Turn<'_> {
    pub async fn run(&self, job: &Job<'_>) -> Result<Ending, Error> {
        let (analyser, mode) = (self.analyser, job.request.mode);
        let scratch = Scratch(analyser.folder.join(&uuid::Uuid::new_v4().to_string()[..8]));
        let inputs = [
            ("repositories.json", job.graph.to_configuration()),
            ("configuration.json", job.key.configuration.clone()),
            ("dispatch.json", job.dispatch.clone().unwrap_or("[]".into())),
        ];
        let (folder, objects) = (scratch.0.clone(), job.objects.clone());
        let (log, listener) = blocking(move || {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            write_git_folder(&folder.join(GIT_FOLDER), &objects)?;
            inputs.into_iter().try_for_each(|(name, text)| fs::write(folder.join(name), text))?;
            let listener = with_short_path(&folder.join(SOCKET), |path| UnixListener::bind(path))?;
            Ok::<_, io::Error>((File::create(folder.join("log"))?, listener))
        })
        .await
        .at(&scratch.0)?;

        let mut command = self.command(job);
        command.current_dir(&scratch.0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        let mut group = Group::spawn(&mut command, Duration::ZERO).at(&self.program)?;
        analyser.starts.fetch_add(1, Relaxed);
        // It fails only if the analyser has ended already.
        let limit = Rlimit { current: analyser.max_memory, maximum: analyser.max_memory };
        let process = group.leader.id().and_then(|id| Pid::from_raw(id as i32));
        process.map(|process| rustix::process::prlimit(Some(process), Resource::Data, limit));
        let admit = async {
            loop {
                let (caller, metadata) = (job.request.caller.clone(), job.metadata.clone());
                match listener.accept().await {
                    Ok((stream, _)) => drop(analyser.visitors.send(Visitor { stream, caller, metadata })),
                    Err(error) => break error,
                }
            }
        };
        let status = tokio::select! {
            status = tokio::time::timeout(analyser.timeout, group.leader.wait()) => status.ok().transpose()?,
            error = admit => return Err(error.into()),
        };
        drop(group);
        let timeout = analyser.timeout;
        blocking(move || conclude(&scratch.0, mode, status, timeout)).await
    }

    fn command(&self, Job { request, key, endpoint, .. }: &Job<'_>) -> Command {
        let mut command = Command::new(&self.program);
        command.env_clear().args(["build", "--plain-log", "--local-build-root", "root", "--main", "0"]);
        command.args([
            "-C",
            "repositories.json",
            "-c",
            "configuration.json",
            "--endpoint-configuration",
            "dispatch.json",
        ]);
        command.args(endpoint.map_or(vec!["-r".into(), ADDRESS.into()], Endpoint::analyser_flags));
        command.args(["-J", ACTIONS, "--action-timeout"]);
        command.arg(self.analyser.action_timeout.as_secs().max(1).to_string());
        command.args((request.mode == Mode::Compatible).then_some("--compatible"));
        command
            .args(request.properties.iter().map(|(name, value)| format!("--remote-execution-property={name}:{value}")));
        command.args(["--", &key.module, &key.name]);
        command
    }
}

/// `status` is `None` if the time ran out.
fn conclude(folder: &Path, mode: Mode, status: Option<ExitStatus>, timeout: Duration) -> Result<Ending, Error> {
    if status.is_some_and(|status| status.success()) {
        return Ok(Ending::Built(entries(folder, mode).at(folder)?));
    }
    let (mut file, mut log) = (File::open(folder.join("log"))?, Vec::new());
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(LONGEST_LOG)))?;
    file.take(LONGEST_LOG).read_to_end(&mut log)?;
    let remark = match status.map(|status| (status, status.code())) {
        // A failed build, failed artifacts, a failed analysis.
        Some((_, Some(1 | 2 | 8))) => String::new(),
        None => format!("\nThe build was ended after {timeout:?}, which is the setting just.timeout.\n"),
        Some((status, None)) => format!("\njustbuild ended with {status}, perhaps at the setting just.max_memory.\n"),
        Some((status, _)) => {
            let end = String::from_utf8_lossy(&log[log.len().saturating_sub(1000)..]);
            return Err(Error::Unmet(format!("justbuild could not start the build ({status}): {end}")));
        }
    };
    Ok(Ending::Failed([&log, remark.as_bytes()].concat().into()))
}

/// Reads the target cache of a build root. Its layout is justbuild's own affair, so whatever is not as expected is
/// passed over, and the target then counts as not built.
fn entries(folder: &Path, mode: Mode) -> io::Result<Vec<Entry>> {
    let name = if mode == Mode::Native { "git-sha1" } else { "compatible-sha256" };
    let base = folder.join("root/protocol-dependent/generation-0").join(name);
    let children = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let blob =
        |hash: &str| hash.split_at_checked(2).map(|(start, rest)| fs::read(base.join("casf").join(start).join(rest)));
    let mut entries = Vec::new();
    for path in children(base.join("tc")).flat_map(children).flat_map(children) {
        let parts = [path.parent().and_then(Path::file_name), path.file_name()];
        let hash: String = parts.into_iter().flatten().map(|part| part.to_string_lossy()).collect();
        let text = fs::read_to_string(&path)?;
        let value = text.strip_prefix('[').and_then(|text| blob(text.split(':').next()?));
        if let Some((key, value)) = mode.hash(Kind::Blob, &hash).zip(value) {
            let label = blob(&hash).and_then(|key| TargetKey::parse(&key.ok()?).ok()).map(|key| key.label());
            entries.push(Entry { key, label: label.unwrap_or_default(), value: value?.into() });
        }
    }
    Ok(entries)
}
