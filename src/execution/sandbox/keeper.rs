//! The keeper's main loop. It sets up the namespaces that commands share, and has an init process ready for each command.

use super::channel::Channel;
use super::init::{self, OutputPipes};
use super::messages::{Command, Ending, Report, Setup, Usage};
use super::monitor::{self, CommandOutcome, InitProcess};
use super::{root, syscalls};
use rustix::process::{self, WaitOptions};
use rustix::thread::UnshareFlags;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;
use std::{fs, io};

/// The whole life of a keeper. Its standard input is the socket to the daemon, and it ends when that is closed.
pub fn main() -> io::Result<()> {
    syscalls::close_inherited_files()?;
    syscalls::restore_ignored_signals();
    // Ctrl-C is for the daemon, which then stops us in order.
    process::setsid()?;
    process::umask(rustix::fs::Mode::from_raw_mode(0o022));
    process::set_child_subreaper(Some(process::getpid()))?;
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    let daemon = Channel::new(socket.into());
    match serve(&daemon) {
        Err(error) if matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe) => Ok(()),
        outcome => outcome,
    }
}

fn serve(daemon: &Channel) -> io::Result<()> {
    let setup = set_up(daemon)?;
    let mut network = NetworkNamespace::default();
    let mut exiting_init = None;
    loop {
        // Both of these take the kernel a while, and the daemon is busy with the last command's outputs meanwhile.
        let init = start_init(&setup, &mut network);
        if let Some(pid) = exiting_init.take() {
            let _ = process::waitpid(Some(pid), WaitOptions::empty());
        }

        let command: Command = daemon.receive()?;
        let outcome = init.and_then(|init| monitor::run(init, &setup, &command, daemon, &mut exiting_init));
        let CommandOutcome { report, tree } = outcome.unwrap_or_else(|error| failure(&error));
        daemon.send_with_file(&report, tree.as_ref().map(AsFd::as_fd))?;
    }
}

fn failure(error: &io::Error) -> CommandOutcome {
    let ending = Ending::Failed(error.to_string());
    let report = Report { ending, duration: Duration::ZERO, usage: Usage::default() };
    CommandOutcome { report, tree: None }
}

/// Goes through the two steps of the set-up, and tells the daemon how each went.
fn set_up(daemon: &Channel) -> io::Result<Setup> {
    let report_step = |outcome: io::Result<()>| daemon.send(&outcome.map_err(|error| error.to_string()));
    let setup: Setup = daemon.receive()?;

    let entered = if setup.confinement.is_some() { enter_namespaces() } else { Ok(()) };
    report_step(entered)?;

    // The daemon sends this once it has mapped our users.
    daemon.receive::<()>()?;
    let prepared = setup.confinement.as_ref().map_or(Ok(()), root::prepare);
    report_step(prepared)?;
    Ok(setup)
}

fn enter_namespaces() -> io::Result<()> {
    syscalls::enter_user_and_mount_namespaces()
        .map_err(|error| io::Error::other(format!("cannot create a user namespace: {error}")))?;
    syscalls::deny_keyrings().map_err(|error| io::Error::other(format!("cannot install a seccomp filter: {error}")))
}

/// Forks the init process of the next command.
fn start_init(setup: &Setup, network: &mut NetworkNamespace) -> io::Result<InitProcess> {
    let mut namespaces = UnshareFlags::empty();
    if let Some(confinement) = &setup.confinement {
        if !confinement.network {
            network.renew_if_used()?;
        }
        namespaces = UnshareFlags::NEWNS | UnshareFlags::NEWPID | UnshareFlags::NEWIPC | UnshareFlags::NEWUTS;
    }
    let (stdout, stdout_writer) = io::pipe()?;
    let (stderr, stderr_writer) = io::pipe()?;
    let (our_socket, init_socket) = UnixStream::pair()?;
    let mut channel = Some(Channel::new(our_socket));
    // The closure owns the child's ends, so the keeper's copies of them are closed when `fork` returns.
    let forked = syscalls::fork(namespaces, || {
        // With a copy of the keeper's end, the child would never see the keeper hang up.
        channel = None;
        let pipes = OutputPipes { stdout: stdout_writer, stderr: stderr_writer };
        init::run(setup, pipes, &Channel::new(init_socket));
    });
    let pid = forked.map_err(|error| io::Error::other(format!("cannot create namespaces: {error}")))?;
    Ok(InitProcess { pid, channel, stdout, stderr })
}

/// The keeper's network namespace. Making one is costly, so commands get the same one until one of them sends a packet:
/// nothing else can leave a trace in it, such as a port that waits to be free.
#[derive(Default)]
struct NetworkNamespace {
    /// The interfaces' counters when the namespace was made. `None` if there is none yet, or they cannot be read.
    counters_when_new: Option<Vec<u8>>,
}

impl NetworkNamespace {
    fn renew_if_used(&mut self) -> io::Result<()> {
        let read_counters = || fs::read("/proc/self/net/dev").ok();
        if self.counters_when_new.is_some() && self.counters_when_new == read_counters() {
            return Ok(());
        }
        self.counters_when_new = None;
        syscalls::enter_network_namespace()
            .map_err(|error| io::Error::other(format!("cannot create a network namespace: {error}")))?;
        self.counters_when_new = read_counters();
        Ok(())
    }
}
