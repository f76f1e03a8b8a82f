//! The init process: the first process of one command's namespaces. It sets them up, gives up its rights, starts the
//! command and waits for it.

use super::channel::Channel;
use super::identity::{Identity, NOBODY};
use super::layout::{OWN_INPUTS, TMP};
use super::messages::{Command, Confinement, Ending, InitMessage, Setup, Usage};
use super::{root, syscalls};
use crate::base::retry::Backoff;
use crate::base::text::quote;
use rustix::fs::{Gid, Uid};
use rustix::process::{self, DumpableBehavior, Pid, Resource, Rlimit, Signal, WaitOptions};
use rustix::thread::{self, CapabilitySet, CapabilitySets};
use std::fs::{self, File};
use std::io::{self, ErrorKind, PipeWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// The limit on a command's open files. The daemon's own can be a billion, and some programs close every possible file.
const MAX_OPEN_FILES: u64 = 65_536;
/// Commands run at this niceness, so that a full machine still answers cache calls promptly.
const NICENESS: i32 = 5;
/// How long a program is tried again while its file is open for writing.
const BUSY_PROGRAM_TIMEOUT: Duration = Duration::from_secs(5);
const BUSY_PROGRAM_BACKOFF: Backoff = Backoff::constant(Duration::from_millis(10));
/// A shell's exit code for a program that does not exist.
const EXIT_NOT_FOUND: i32 = 127;
/// A shell's exit code for a program that cannot be executed.
const EXIT_NOT_EXECUTABLE: i32 = 126;

/// The pipes that take the command's standard output and error to the keeper.
pub struct OutputPipes {
    pub stdout: PipeWriter,
    pub stderr: PipeWriter,
}

/// The whole life of an init process. It is started ahead of time, and waits here for its command.
pub fn run(setup: &Setup, pipes: OutputPipes, keeper: &Channel) {
    // When memory runs out, commands go before the daemon does.
    let _ = fs::write("/proc/self/oom_score_adj", "500");
    let Ok(command) = keeper.receive::<Command>() else { return };

    let mut usage = Usage::default();
    let ending = match run_command(setup, &command, pipes, keeper, &mut usage) {
        Ok(ending) => ending,
        Err(error) => Ending::Failed(error.to_string()),
    };
    let _ = keeper.send(&InitMessage::Ended(ending));

    if setup.confinement.is_some() {
        // The kernel would end the remaining processes for us, but would not count what they have used.
        syscalls::kill_pid_namespace(0);
        while syscalls::reap(&mut usage).is_some() {}
        let _ = keeper.send(&InitMessage::AllReaped(usage));
    }
}

fn run_command(
    setup: &Setup,
    command: &Command,
    pipes: OutputPipes,
    keeper: &Channel,
    usage: &mut Usage,
) -> io::Result<Ending> {
    process::setsid()?;
    // Unconfined, the handler does nothing, which lets us outlive a script's `kill 0`.
    syscalls::kill_pid_namespace_on_sigterm();
    let mut tmp_directory = None;
    match &setup.confinement {
        Some(confinement) => confine(confinement, setup, command, &pipes)?,
        None => {
            tmp_directory = Some(std::path::absolute(TMP)?);
            std::env::set_current_dir(OWN_INPUTS)?;
        }
    }
    // A change of user clears the death signal, so it is set last. Should the keeper be gone already, the next line fails.
    process::set_parent_process_death_signal(Some(Signal::KILL))?;
    keeper.send_with_file(&InitMessage::Tree, Some(File::open(".")?.as_fd()))?;
    if command.features.proc {
        keeper.send_with_file(&InitMessage::Proc, Some(File::open("/proc")?.as_fd()))?;
    }

    for directory in command.directories.iter().chain([&command.working_directory]) {
        if let Err(error) = fs::create_dir_all(directory) {
            return Ok(Ending::Unusable(format!("cannot create the folder {}: {error}", quote(directory))));
        }
    }
    std::env::set_current_dir(Path::new(".").join(&command.working_directory))?;

    let Some((program, arguments)) = command.arguments.split_first() else { return Ok(Ending::Exited(0)) };
    let launcher = Launcher { setup, arguments, environment: &command.environment, tmp_directory, pipes: &pipes };
    match launcher.find_and_start(program) {
        Ok(child) => wait_for(child, usage),
        Err(error) => launcher.report_failure(program, &error),
    }
}

/// Enters the command's file system, and gives up all rights.
fn confine(confinement: &Confinement, setup: &Setup, command: &Command, pipes: &OutputPipes) -> io::Result<()> {
    root::enter(confinement, &setup.limits, command.features)?;
    rustix::system::sethostname(root::HOST_NAME.as_bytes())?;

    thread::set_no_new_privs(true)?;
    if confinement.identity == Identity::Nobody {
        let user = Uid::from_raw(NOBODY);
        let group = Gid::from_raw(NOBODY);
        // Opening /dev/stdout takes the right to the pipe itself.
        rustix::fs::fchown(&pipes.stdout, Some(user), Some(group))?;
        rustix::fs::fchown(&pipes.stderr, Some(user), Some(group))?;
        thread::set_thread_groups(&[])?;
        thread::set_thread_res_gid(group, group, group)?;
        thread::set_thread_res_uid(user, user, user)?;
    }
    let none = CapabilitySet::empty();
    thread::set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    // We share the command's user now, and hold files that it must not get at.
    process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    Ok(())
}

/// All that is needed to start the command's program, but for its name.
struct Launcher<'a> {
    setup: &'a Setup,
    arguments: &'a [String],
    environment: &'a [(String, String)],
    /// The default of TMPDIR, for an unconfined command. A confined one has a /tmp of its own.
    tmp_directory: Option<PathBuf>,
    pipes: &'a OutputPipes,
}

impl Launcher<'_> {
    fn find_and_start(&self, program: &str) -> io::Result<Pid> {
        match self.start(program) {
            // Before version 2.3 of the API, a bare name meant a file in the working directory.
            Err(error) if error.kind() == ErrorKind::NotFound && !program.contains('/') => {
                self.start(&format!("./{program}"))
            }
            started => started,
        }
    }

    fn start(&self, program: &str) -> io::Result<Pid> {
        let mut process = std::process::Command::new(program);
        process.args(self.arguments);
        process.env_clear();
        process.env("PATH", DEFAULT_PATH);
        if let Some(directory) = &self.tmp_directory {
            process.env("TMPDIR", directory);
        }
        for (name, value) in self.environment {
            process.env(name, value);
        }
        process.stdin(Stdio::null());
        process.stdout(self.pipes.stdout.try_clone()?);
        process.stderr(self.pipes.stderr.try_clone()?);
        if self.setup.confinement.is_some() {
            process.process_group(0);
        }
        spawn(&mut process, &resource_limits(self.setup))
    }

    /// Says on standard error why the program did not start, and ends the command as a shell would.
    fn report_failure(&self, program: &str, error: &io::Error) -> io::Result<Ending> {
        let is_absent = error.kind() == ErrorKind::NotFound;
        let hint = if is_absent && self.setup.confinement.is_some() {
            "; the sandbox shows only system folders and the setting execution.read_only_paths"
        } else {
            ""
        };
        writeln!(&self.pipes.stderr, "buildyard: cannot run {}: {error}{hint}", quote(program))?;
        Ok(Ending::Exited(if is_absent { EXIT_NOT_FOUND } else { EXIT_NOT_EXECUTABLE }))
    }
}

#[derive(Clone, Copy)]
struct ResourceLimit {
    resource: Resource,
    max: u64,
}

fn resource_limits(setup: &Setup) -> Vec<ResourceLimit> {
    let mut limits = vec![
        ResourceLimit { resource: Resource::Core, max: 0 },
        ResourceLimit { resource: Resource::Fsize, max: setup.limits.disk },
        ResourceLimit { resource: Resource::Nofile, max: MAX_OPEN_FILES },
    ];
    if setup.has_cgroup {
        return limits;
    }
    if let Some(bytes) = setup.limits.memory {
        // A limit on address space would break Java and Go, which reserve far more than they use.
        limits.push(ResourceLimit { resource: Resource::Data, max: bytes });
    }
    if let Some(confinement) = &setup.confinement {
        // This limit counts a user's processes in one user namespace: the command's, this one, and perhaps the keeper.
        let our_processes = if confinement.identity == Identity::Nobody { 1 } else { 2 };
        limits.push(ResourceLimit { resource: Resource::Nproc, max: setup.limits.processes + our_processes });
    }
    limits
}

/// Lowers this process's limits, and never raises one. It runs between fork and exec, so it must not allocate or lock.
fn apply_limits(limits: &[ResourceLimit]) -> io::Result<()> {
    for limit in limits {
        let allowed = process::getrlimit(limit.resource).maximum;
        let max = allowed.map_or(limit.max, |allowed| allowed.min(limit.max));
        process::setrlimit(limit.resource, Rlimit { current: Some(max), maximum: Some(max) })?;
    }
    Ok(())
}

fn spawn(process: &mut std::process::Command, limits: &[ResourceLimit]) -> io::Result<Pid> {
    // This fails only if we are nicer already.
    let _ = process::setpriority_process(None, NICENESS);
    let deadline = Instant::now() + BUSY_PROGRAM_TIMEOUT;
    let mut backoff = BUSY_PROGRAM_BACKOFF;
    loop {
        let limits = limits.to_vec();
        match syscalls::spawn(process, move || apply_limits(&limits)) {
            // While the daemon starts another program, that child shares each input that is just being written.
            Err(error) if error.kind() == ErrorKind::ExecutableFileBusy && Instant::now() < deadline => {}
            outcome => return outcome,
        }
        std::thread::sleep(backoff.next_pause());
        // Reap the child whose exec failed.
        process::wait(WaitOptions::empty())?;
    }
}

/// Waits for the command's main process. Orphans become our children, and are reaped on the way.
fn wait_for(child: Pid, usage: &mut Usage) -> io::Result<Ending> {
    while let Some(reaped) = syscalls::reap(usage) {
        if reaped.pid == child {
            return Ok(match reaped.status.signal() {
                Some(signal) => Ending::Signalled(signal),
                None => Ending::Exited(reaped.status.code().unwrap_or(1)),
            });
        }
    }
    Err(io::Error::last_os_error())
}
