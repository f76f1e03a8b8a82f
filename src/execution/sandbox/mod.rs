//! Runs commands cut off from the machine and from each other. docs/execution.md says what they can see.
//!
//! A [`Sandbox`] has a keeper: this program started again, which stays single-threaded and so can fork safely and
//! cheaply. The keeper holds user and network namespaces and a prepared root. For each command it clones a first process into
//! further namespaces, and watches it. When its socket closes it ends them all, so nothing outlives the daemon.
//!
//! All paths between the three are relative to the sandbox's folder.

mod cgroup;
mod channel;
mod identity;
mod init;
mod inspector;
mod keeper;
mod messages;
mod root;
#[allow(unsafe_code)]
mod syscalls;

pub use cgroup::Cgroups;
pub use identity::Identity;
pub use keeper::main as keep;
pub use messages::{Command, Confinement, Ending, Features, Limit, Limits, Report, Setup};

use crate::base::files::{self, AtPath};
use cgroup::Cgroup;
use channel::Channel;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

/// The hidden command that runs [`keep`].
pub const KEEPER_COMMAND: &str = "sandbox-keeper";
/// Where a confined command finds its inputs.
pub const EXECROOT: &str = "/execroot";
/// A tree that commands cannot change, and one that is made for a single command.
pub const KEPT_INPUTS: &str = "inputs";
pub const OWN_INPUTS: &str = "run/inputs";
/// What a command wrote to these, if anything.
pub const LOGS: [&str; 2] = ["run/stdout", "run/stderr"];
const SCRATCH: &str = "run";
/// For a keeper to start, and for it to end a command.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Sandbox {
    folder: PathBuf,
    identity: Identity,
    channel: Channel,
    keeper: Child,
    cgroup: Option<Cgroup>,
    /// What the keeper has shown or covered, as it was then.
    mounted: Vec<(Option<(u64, u64)>, PathBuf)>,
}

fn inode(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

impl Sandbox {
    pub fn start(folder: &Path, setup: &Setup, cgroups: Option<&Cgroups>) -> io::Result<Self> {
        fs::create_dir_all(folder).at(folder)?;
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(PATIENCE))?;
        // By this name it is found even after an upgrade has replaced the file.
        let keeper = std::process::Command::new("/proc/self/exe")
            .arg0("buildyard")
            .arg(KEEPER_COMMAND)
            .env_clear()
            .current_dir(folder)
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .spawn()?;
        let mounted = setup.confinement.iter().flat_map(|it| root::shown(it).into_iter().chain(it.hidden.clone()));
        let mounted = mounted.map(|path| (inode(&path), path)).collect();
        let mut sandbox = Self {
            folder: folder.into(),
            identity: setup.identity(),
            channel: Channel(ours),
            keeper,
            cgroup: None,
            mounted,
        };
        sandbox.cgroup = cgroups.map(|cgroups| cgroups.enclose(sandbox.keeper.id(), &setup.limits)).transpose()?;
        sandbox.channel.send(setup, None)?;
        sandbox.await_step()?;
        if setup.confinement.is_some() {
            sandbox.identity.map(sandbox.keeper.id())?;
        }
        sandbox.channel.send(&(), None)?;
        sandbox.await_step()?;
        Ok(sandbox)
    }

    /// A file that has been replaced stays as it was in the sandbox, or loses its cover.
    pub fn is_current(&self) -> bool {
        self.mounted.iter().all(|(then, path)| inode(path) == *then)
    }

    fn await_step(&self) -> io::Result<()> {
        self.channel.receive::<Result<(), String>>()?.0.map_err(io::Error::other)
    }

    /// Makes the folders that the next command writes to, all but [`OWN_INPUTS`].
    pub fn prepare(&self, features: Features) -> io::Result<()> {
        files::remove_tree(&self.folder.join(SCRATCH))?;
        fs::create_dir(self.folder.join(SCRATCH)).at(&self.folder)?;
        let overlay = ["run/upper", "run/work"].into_iter().filter(|_| features.overlay);
        overlay
            .chain(["run/tmp"])
            .map(|name| self.folder.join(name))
            .try_for_each(|path| self.identity.create_folder(rustix::fs::CWD, &path).at(&path))?;
        self.identity.hand_over(rustix::fs::CWD, &self.folder.join(SCRATCH)).at(&self.folder)
    }

    /// Returns when all processes of the command have ended, with the tree as they left it. After an error or a
    /// cancellation the sandbox is good only for dropping.
    pub fn run(&mut self, command: &Command, is_cancelled: impl Fn() -> bool) -> io::Result<(Report, Option<File>)> {
        let kills = || self.cgroup.as_ref().map_or(0, Cgroup::memory_kills);
        let (kills_before, deadline) = (kills(), Instant::now() + command.timeout + PATIENCE);
        self.channel.send(command, None)?;
        while !self.channel.has_news(Duration::from_millis(50))? {
            if is_cancelled() || Instant::now() > deadline {
                return Err(io::Error::other("the sandbox did not answer"));
            }
        }
        let (mut report, tree) = self.channel.receive::<Report>()?;
        if kills() > kills_before && report.ending != Ending::Exited(0) {
            report.ending = Ending::Over(Limit::Memory);
        }
        Ok((report, tree.map(File::from)))
    }
}

/// Moves what the last command in `folder` wrote out of the next one's way. The caller removes it from where it is then.
pub fn set_aside(folder: &Path) -> io::Result<PathBuf> {
    let aside = folder.join(uuid::Uuid::new_v4().to_string());
    fs::rename(folder.join(SCRATCH), &aside).map(|()| aside)
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // The keeper ends its command and exits, which closes its side.
        let _ = self.channel.0.shutdown(std::net::Shutdown::Write);
        let _ = io::copy(&mut &self.channel.0, &mut io::sink());
        let _ = self.keeper.kill();
        let _ = self.keeper.wait();
    }
}

/// Tries what this machine allows. Fails if nothing can run; else says why each lacking feature does.
pub fn probe(folder: &Path, setup: &Setup, cgroups: Option<&Cgroups>) -> io::Result<(Features, Vec<String>)> {
    let mut sandbox = Sandbox::start(folder, setup, cgroups)?;
    let mut attempt = |features: Features| {
        sandbox.prepare(features)?;
        let inputs = folder.join(if features.overlay { KEPT_INPUTS } else { OWN_INPUTS });
        files::remove_tree(&inputs)?;
        setup.identity().create_folder(rustix::fs::CWD, &inputs).at(&inputs)?;
        let folders = vec!["probe".into()];
        let command = Command { features, folders, timeout: PATIENCE, ..Command::default() };
        match sandbox.run(&command, || false)?.0.ending {
            Ending::Exited(0) => Ok(()),
            Ending::Failed(why) | Ending::Unusable(why) => Err(io::Error::other(why)),
            other => Err(io::Error::other(format!("a trial ended as {other:?}"))),
        }
    };
    if setup.confinement.is_none() {
        return attempt(Features::default()).map(|()| Default::default());
    }
    // An overlay mounts without these, and then fails on some commands.
    let attributes = rustix::fs::setxattr(folder, "user.probe", b"1", rustix::fs::XattrFlags::empty());
    let lacks_proc = |why| format!("actions run without /proc: {why}");
    let all = Features { overlay: true, proc: true };
    if setup.confinement.as_ref().is_some_and(|confinement| confinement.overlay == Some(false)) {
        let proc = attempt(Features { overlay: false, ..all });
        let features = Features { overlay: false, proc: proc.is_ok() };
        return attempt(features).map(|()| (features, proc.err().map(lacks_proc).into_iter().collect()));
    }
    if attributes.is_ok() && attempt(all).is_ok() {
        return Ok((all, Vec::new()));
    }
    let proc = attempt(Features { overlay: false, ..all });
    let overlay = attributes.map_err(|error| io::Error::other(format!("it has no extended attributes: {error}")));
    let overlay = overlay.and_then(|()| attempt(Features { proc: false, ..all }));
    let features = Features { overlay: overlay.is_ok(), proc: proc.is_ok() };
    attempt(features)?;
    let lacks = [
        proc.err().map(lacks_proc),
        overlay.err().map(|why| format!("the data folder takes no overlay, so all inputs are written anew: {why}")),
    ];
    Ok((features, lacks.into_iter().flatten().collect()))
}
