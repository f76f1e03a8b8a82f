//! The daemon's side of a sandbox: it starts the keeper, and has it run commands.

use super::cgroup::{Cgroup, Cgroups};
use super::channel::Channel;
use super::identity::Identity;
use super::layout::{OVERLAY_UPPER, OVERLAY_WORK, SCRATCH, TMP};
use super::messages::{Command, Ending, Features, Limit, Report, Setup};
use super::root;
use crate::base::files::{self, AtPath};
use rustix::fs::CWD;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

/// The hidden command of this program that makes it a keeper.
pub const KEEPER_COMMAND: &str = "sandbox-keeper";
/// How long a keeper may take to start, and to end a command that has timed out.
pub const KEEPER_TIMEOUT: Duration = Duration::from_secs(60);
/// How often the wait for a command checks for a cancellation.
const CANCEL_CHECK_PERIOD: Duration = Duration::from_millis(50);

/// A running keeper. Dropping this ends the keeper and its command.
pub struct Sandbox {
    directory: PathBuf,
    identity: Identity,
    channel: Channel,
    keeper: Child,
    cgroup: Option<Cgroup>,
    mounted: Vec<MountedPath>,
}

/// A path of the machine that the keeper has shown or hidden.
struct MountedPath {
    path: PathBuf,
    /// The file that was at the path when the keeper started.
    file: Option<FileId>,
}

#[derive(PartialEq)]
struct FileId {
    device: u64,
    inode: u64,
}

pub struct FinishedCommand {
    pub report: Report,
    /// The input root as the command left it. `None` if the command's set-up did not get that far.
    pub tree: Option<File>,
}

fn file_id(path: &Path) -> Option<FileId> {
    let metadata = path.metadata().ok()?;
    Some(FileId { device: metadata.dev(), inode: metadata.ino() })
}

fn mounted_paths(setup: &Setup) -> Vec<MountedPath> {
    let Some(confinement) = &setup.confinement else { return Vec::new() };
    let mut paths = root::shown_paths(confinement);
    paths.extend(confinement.hidden.iter().cloned());
    paths.into_iter().map(|path| MountedPath { file: file_id(&path), path }).collect()
}

impl Sandbox {
    pub fn start(directory: &Path, setup: &Setup, cgroups: Option<&Cgroups>) -> io::Result<Self> {
        fs::create_dir_all(directory).at(directory)?;
        let (our_socket, keeper_socket) = UnixStream::pair()?;
        our_socket.set_read_timeout(Some(KEEPER_TIMEOUT))?;
        // By this name the program is found even after an upgrade has replaced its file.
        let keeper = std::process::Command::new("/proc/self/exe")
            .arg0("buildyard")
            .arg(KEEPER_COMMAND)
            .env_clear()
            .current_dir(directory)
            .stdin(OwnedFd::from(keeper_socket))
            .stdout(Stdio::null())
            .spawn()?;
        // From here on, an error drops the sandbox, which ends the keeper.
        let mut sandbox = Self {
            directory: directory.into(),
            identity: setup.identity(),
            channel: Channel::new(our_socket),
            keeper,
            cgroup: None,
            mounted: mounted_paths(setup),
        };
        if let Some(cgroups) = cgroups {
            sandbox.cgroup = Some(cgroups.create_for_keeper(sandbox.keeper.id(), &setup.limits)?);
        }

        // The keeper first enters its user namespace, whose users only a process outside can map.
        sandbox.channel.send(setup)?;
        sandbox.await_setup_step()?;
        if setup.confinement.is_some() {
            sandbox.identity.write_id_maps(sandbox.keeper.id())?;
        }
        // The keeper then prepares its root.
        sandbox.channel.send(&())?;
        sandbox.await_setup_step()?;
        Ok(sandbox)
    }

    fn await_setup_step(&self) -> io::Result<()> {
        let outcome: Result<(), String> = self.channel.receive()?;
        outcome.map_err(io::Error::other)
    }

    /// Whether all shown and hidden paths are still the files that the keeper found. A shown file that has been replaced
    /// stays as it was in the sandbox, and a hidden one loses its cover.
    pub fn is_current(&self) -> bool {
        self.mounted.iter().all(|mounted| file_id(&mounted.path) == mounted.file)
    }

    /// Makes the directories that the next command writes to, all but [`super::layout::OWN_INPUTS`].
    pub fn prepare(&self, features: Features) -> io::Result<()> {
        let scratch = self.directory.join(SCRATCH);
        files::remove_tree(&scratch)?;
        fs::create_dir(&scratch).at(&self.directory)?;
        let names: &[&str] = if features.overlay { &[OVERLAY_UPPER, OVERLAY_WORK, TMP] } else { &[TMP] };
        for name in names {
            let path = self.directory.join(name);
            self.identity.create_directory(CWD, &path).at(&path)?;
        }
        self.identity.take_ownership(CWD, &scratch).at(&self.directory)
    }

    /// Runs a command, and returns when all its processes have ended. After an error or a cancellation the sandbox is
    /// good only for dropping.
    pub fn run(&mut self, command: &Command, is_cancelled: impl Fn() -> bool) -> io::Result<FinishedCommand> {
        let kills_before = self.memory_kills();
        let deadline = Instant::now() + command.timeout + KEEPER_TIMEOUT;
        self.channel.send(command)?;
        while !self.channel.is_readable_within(CANCEL_CHECK_PERIOD)? {
            if is_cancelled() || Instant::now() > deadline {
                return Err(io::Error::other("the sandbox did not answer"));
            }
        }
        let received = self.channel.receive_with_file::<Report>()?;
        let mut report = received.message;
        if self.memory_kills() > kills_before && report.ending != Ending::Exited(0) {
            report.ending = Ending::Over(Limit::Memory);
        }
        Ok(FinishedCommand { report, tree: received.file.map(File::from) })
    }

    fn memory_kills(&self) -> u64 {
        self.cgroup.as_ref().map_or(0, Cgroup::memory_kills)
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // The keeper ends its command and exits, which closes its side.
        self.channel.close_and_await_peer();
        let _ = self.keeper.kill();
        let _ = self.keeper.wait();
    }
}

/// Moves what the last command of the sandbox in `directory` wrote out of the next command's way. Returns its new path,
/// which the caller removes.
pub fn set_scratch_aside(directory: &Path) -> io::Result<PathBuf> {
    let aside = directory.join(uuid::Uuid::new_v4().to_string());
    fs::rename(directory.join(SCRATCH), &aside)?;
    Ok(aside)
}
