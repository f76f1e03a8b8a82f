//! The first process of one command's namespaces. It sets them up, gives up its rights, and waits for the command.

use super::channel::Channel;
use super::identity::NOBODY;
use super::messages::{Command, Confinement, Ending, Note, Setup, Usage};
use super::{Identity, OWN_INPUTS, root, syscalls};
use crate::base::text::quote;
use rustix::fs::{Gid, Uid};
use rustix::process::{self, DumpableBehavior, Pid, Resource, Rlimit, Signal, WaitOptions};
use rustix::thread::{self, CapabilitySet, CapabilitySets};
use std::fs::{self, File};
use std::io::{self, ErrorKind, PipeWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// The daemon's own limit can be a billion, and some programs close every possible file.
const OPEN_FILES: u64 = 65_536;
/// So that a full machine still answers cache calls promptly.
const NICENESS: i32 = 5;

pub fn run(setup: &Setup, logs: [PipeWriter; 2], keeper: &Channel) {
    // When memory runs out, commands go before the daemon does.
    let _ = fs::write("/proc/self/oom_score_adj", "500");
    let Ok((command, _)) = keeper.receive::<Command>() else { return };
    let mut usage = Usage::default();
    let ending =
        launch(setup, &command, logs, keeper, &mut usage).unwrap_or_else(|error| Ending::Failed(error.to_string()));
    let _ = keeper.send(&Note::Ended(ending), None);
    if setup.confinement.is_some() {
        // The kernel would end them for us, but would not count what they have used.
        syscalls::end_namespace(0);
        while syscalls::reap(&mut usage).is_some() {}
        let _ = keeper.send(&Note::Alone(usage), None);
    }
}

fn launch(
    setup: &Setup,
    command: &Command,
    logs: [PipeWriter; 2],
    keeper: &Channel,
    usage: &mut Usage,
) -> io::Result<Ending> {
    process::setsid()?;
    // Unconfined it does nothing, which lets us outlive a script's `kill 0`.
    syscalls::end_namespace_on_sigterm();
    let mut defaults = vec![("PATH", DEFAULT_PATH.into())];
    match &setup.confinement {
        Some(confinement) => confine(confinement, setup, command, &logs)?,
        None => {
            defaults.push(("TMPDIR", std::path::absolute("run/tmp")?));
            std::env::set_current_dir(OWN_INPUTS)?;
        }
    }
    // A change of user clears this, so it comes last. Should the keeper be gone already, the next line fails.
    process::set_parent_process_death_signal(Some(Signal::KILL))?;
    keeper.send(&Note::Tree, Some(File::open(".")?.as_fd()))?;
    if command.features.proc {
        keeper.send(&Note::Proc, Some(File::open("/proc")?.as_fd()))?;
    }

    let working_directory = Path::new(".").join(&command.working_directory);
    for folder in command.folders.iter().chain([&command.working_directory]) {
        if let Err(error) = fs::create_dir_all(folder) {
            return Ok(Ending::Unusable(format!("cannot create the folder {}: {error}", quote(folder))));
        }
    }
    std::env::set_current_dir(working_directory)?;
    let Some((program, arguments)) = command.arguments.split_first() else { return Ok(Ending::Exited(0)) };
    let start = |program: &str| {
        let mut process = std::process::Command::new(program);
        process.args(arguments).env_clear().envs(defaults.clone()).envs(command.environment.iter().cloned());
        process.stdin(Stdio::null()).stdout(logs[0].try_clone()?).stderr(logs[1].try_clone()?);
        if setup.confinement.is_some() {
            process.process_group(0);
        }
        spawn(&mut process, rlimits(setup))
    };
    let started = match start(program) {
        // Before version 2.3 of the API, that is what a bare name meant.
        Err(error) if error.kind() == ErrorKind::NotFound && !program.contains('/') => start(&format!("./{program}")),
        started => started,
    };
    match started {
        Ok(child) => wait_for(child, usage),
        Err(error) => {
            let is_absent = error.kind() == ErrorKind::NotFound;
            let hint = "; the sandbox shows only system folders and the setting execution.read_only_paths";
            let hint = if is_absent && setup.confinement.is_some() { hint } else { "" };
            writeln!(&logs[1], "buildyard: cannot run {}: {error}{hint}", quote(program))?;
            Ok(Ending::Exited(if is_absent { 127 } else { 126 }))
        }
    }
}

fn confine(confinement: &Confinement, setup: &Setup, command: &Command, logs: &[PipeWriter; 2]) -> io::Result<()> {
    root::enter(confinement, &setup.limits, command.features)?;
    rustix::system::sethostname(root::HOST_NAME.as_bytes())?;

    thread::set_no_new_privs(true)?;
    if confinement.identity == Identity::Nobody {
        let (user, group) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
        // Opening /dev/stdout takes the right to the pipe itself.
        logs.iter().try_for_each(|pipe| rustix::fs::fchown(pipe, Some(user), Some(group)))?;
        thread::set_thread_groups(&[])?;
        thread::set_thread_res_gid(group, group, group)?;
        thread::set_thread_res_uid(user, user, user)?;
    }
    let none = CapabilitySet::empty();
    thread::set_capabilities(None, CapabilitySets { effective: none, permitted: none, inheritable: none })?;
    // We share the command's user now, and hold files that it must not get at.
    Ok(process::set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

fn rlimits(Setup { confinement, limits, has_cgroup }: &Setup) -> Vec<(Resource, u64)> {
    let mut all = vec![(Resource::Core, 0), (Resource::Fsize, limits.disk), (Resource::Nofile, OPEN_FILES)];
    if !has_cgroup {
        // A limit on address space would break Java and Go, which reserve far more than they use.
        all.extend(limits.memory.map(|bytes| (Resource::Data, bytes)));
        // It counts a user's processes in one user namespace: those of the command, this one, and perhaps the keeper.
        let ours = |confinement: &Confinement| if confinement.identity == Identity::Nobody { 1 } else { 2 };
        all.extend(confinement.as_ref().map(|confinement| (Resource::Nproc, limits.processes + ours(confinement))));
    }
    all
}

fn lower(resource: Resource, most: u64) -> io::Result<()> {
    let most = Some(process::getrlimit(resource).maximum.map_or(most, |allowed| allowed.min(most)));
    Ok(process::setrlimit(resource, Rlimit { current: most, maximum: most })?)
}

fn spawn(process: &mut std::process::Command, limits: Vec<(Resource, u64)>) -> io::Result<Pid> {
    // It fails only if we are that nice already.
    let _ = process::setpriority_process(None, NICENESS);
    let deadline = Instant::now() + Duration::from_secs(5);
    loop {
        let limits = limits.clone();
        match syscalls::spawn(process, move || limits.iter().try_for_each(|&(resource, most)| lower(resource, most))) {
            // While the daemon starts another program, that child shares each input that is just being written.
            Err(error) if error.kind() == ErrorKind::ExecutableFileBusy && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10))
            }
            outcome => return outcome,
        }
        process::wait(WaitOptions::empty())?;
    }
}

/// Orphans become our children, and are waited for on the way.
fn wait_for(child: Pid, usage: &mut Usage) -> io::Result<Ending> {
    let (_, status) = std::iter::from_fn(|| syscalls::reap(usage))
        .find(|(pid, _)| *pid == child)
        .ok_or_else(io::Error::last_os_error)?;
    Ok(status.signal().map_or(Ending::Exited(status.code().unwrap_or(1)), Ending::Signalled))
}
