//! The keeper's process: it starts each command, takes its output, and holds it to its limits.

use super::channel::{Channel, timespec};
use super::inspector::Inspector;
use super::messages::{Command, Ending, Limit, Note, Report, Setup, Usage};
use super::{LOGS, init, root, syscalls};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{self, Pid, Signal};
use rustix::thread::UnshareFlags;
use std::fs::{self, File};
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

/// For the first process to end the others and count what they used, before it is killed itself.
const GRACE: Duration = Duration::from_secs(1);

/// Its standard input is the socket to the daemon, whose end is the normal way out.
pub fn main() -> io::Result<()> {
    syscalls::close_inherited_files()?;
    syscalls::restore_ignored_signals();
    // Ctrl-C is for the daemon, which then stops us in order.
    process::setsid()?;
    process::umask(rustix::fs::Mode::from_raw_mode(0o022));
    process::set_child_subreaper(Some(process::getpid()))?;
    let daemon = Channel(io::stdin().as_fd().try_clone_to_owned()?.into());
    match serve(&daemon) {
        Err(error) if matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe) => Ok(()),
        outcome => outcome,
    }
}

fn serve(daemon: &Channel) -> io::Result<()> {
    let (setup, _) = daemon.receive::<Setup>()?;
    let step = |outcome: io::Result<()>| daemon.send(&outcome.map_err(|error| error.to_string()), None);
    step(setup.confinement.as_ref().map_or(Ok(()), |_| {
        syscalls::enter_user_and_mount_namespaces()
            .map_err(|error| io::Error::other(format!("cannot create a user namespace: {error}")))?;
        syscalls::deny_keyrings().map_err(|error| io::Error::other(format!("cannot install a seccomp filter: {error}")))
    }))?;
    // The daemon has mapped our users.
    daemon.receive::<()>()?;
    step(setup.confinement.as_ref().map_or(Ok(()), root::prepare))?;
    let (mut network, mut leaving) = (Network::default(), None);
    loop {
        // Both of these take the kernel a while, and the daemon is busy with the last command's outputs meanwhile.
        let first = First::start(&setup, &mut network);
        leaving.take().map(|pid| process::waitpid(Some(pid), process::WaitOptions::empty()));
        let (command, _) = daemon.receive::<Command>()?;
        let outcome = first.and_then(|first| run(first, &setup, &command, daemon, &mut leaving));
        let (report, tree) = outcome.unwrap_or_else(|error| {
            let ending = Ending::Failed(error.to_string());
            (Report { ending, duration: Duration::ZERO, usage: Usage::default() }, None)
        });
        daemon.send(&report, tree.as_ref().map(AsFd::as_fd))?;
    }
}

/// A first process that waits for its command.
struct First {
    pid: Pid,
    channel: Option<Channel>,
    pipes: [PipeReader; 2],
}

impl First {
    fn start(setup: &Setup, network: &mut Network) -> io::Result<Self> {
        if setup.confinement.as_ref().is_some_and(|confinement| !confinement.network) {
            network.make_pristine()?;
        }
        let own = UnshareFlags::NEWNS | UnshareFlags::NEWPID | UnshareFlags::NEWIPC | UnshareFlags::NEWUTS;
        let namespaces = if setup.confinement.is_some() { own } else { UnshareFlags::empty() };
        let ((stdout, to_stdout), (stderr, to_stderr), (ours, theirs)) =
            (io::pipe()?, io::pipe()?, UnixStream::pair()?);
        let mut channel = Some(Channel(ours));
        let pid = syscalls::fork(namespaces, || {
            drop(channel.take());
            init::run(setup, [to_stdout, to_stderr], &Channel(theirs));
        });
        let pid = pid.map_err(|error| io::Error::other(format!("cannot create namespaces: {error}")))?;
        Ok(Self { pid, channel, pipes: [stdout, stderr] })
    }
}

/// The keeper's network namespace. Making one is costly, so commands get the same one until one of them sends a packet:
/// nothing else can leave a trace in it, such as a port that waits to be free.
#[derive(Default)]
struct Network {
    counters_when_new: Option<Vec<u8>>,
}

impl Network {
    fn make_pristine(&mut self) -> io::Result<()> {
        let counters = || fs::read("/proc/self/net/dev").ok();
        if self.counters_when_new.is_none() || self.counters_when_new != counters() {
            self.counters_when_new = None;
            syscalls::enter_network_namespace()
                .map_err(|error| io::Error::other(format!("cannot create a network namespace: {error}")))?;
            self.counters_when_new = counters();
        }
        Ok(())
    }
}

/// If the first process is still taking its namespaces down at the end, it is put in `leaving`.
fn run(
    First { pid: first, channel, pipes: [stdout, stderr] }: First,
    setup: &Setup,
    command: &Command,
    daemon: &Channel,
    leaving: &mut Option<Pid>,
) -> io::Result<(Report, Option<OwnedFd>)> {
    let began = Instant::now();
    // A failure shows as its hanging up.
    channel.iter().for_each(|channel| drop(channel.send(command, None)));
    let log = |pipe, path| Log { pipe: Some(pipe), path, file: None, room: setup.limits.log };
    let mut logs = [log(stdout, LOGS[0]), log(stderr, LOGS[1])];

    let mut notes = Notes { channel, ..Notes::default() };
    let watched = watch(first, setup, command, daemon, &mut logs, &mut notes);
    let duration = began.elapsed();
    notes.read();
    *leaving = notes.usage.is_some().then_some(first);
    let usage = notes.usage.take().unwrap_or_else(|| end_all(first, setup.confinement.is_some()));
    let mut over = watched?;
    for log in &mut logs {
        // An unconfined command may have passed its pipe to a process that is not ours to end.
        log.pipe.iter().try_for_each(|pipe| rustix::io::ioctl_fionbio(pipe, true))?;
        while log.pipe.is_some() {
            over = over.or(log.drain()?);
        }
    }
    let Notes { ending, tree, .. } = notes;
    if ending == Some(Ending::Signalled(Signal::XFSZ.as_raw())) {
        over = over.or(Some(Limit::Disk));
    }
    let lost = || Ending::Failed("the command's parent process was killed".into());
    Ok((Report { ending: over.map(Ending::Over).or(ending).unwrap_or_else(lost), duration, usage }, tree))
}

/// Returns when `first` has hung up or must be ended.
fn watch(
    first: Pid,
    setup: &Setup,
    command: &Command,
    daemon: &Channel,
    logs: &mut [Log; 2],
    notes: &mut Notes,
) -> io::Result<Option<Limit>> {
    let deadline = Instant::now() + command.timeout;
    let mut inspector = Inspector::new(setup, command.own_input_bytes);
    let over = 'watch: loop {
        let wait = deadline.min(inspector.next_time()).saturating_duration_since(Instant::now());
        let pipes = logs.iter().flat_map(|log| &log.pipe).map(AsFd::as_fd);
        let Some(hangup) = notes.hangup() else { return Ok(None) };
        let readable =
            [daemon.0.as_fd()].into_iter().chain(pipes).map(|file| PollFd::from_borrowed_fd(file, PollFlags::IN));
        let mut files: Vec<_> = [hangup].into_iter().chain(readable).collect();
        rustix::io::retry_on_intr(|| poll(&mut files, Some(&timespec(wait))))?;
        let ready: Vec<_> = files.iter().map(|file| !file.revents().is_empty()).collect();
        if ready[0] {
            return Ok(None);
        }
        if ready[1] {
            return Err(io::Error::other("the daemon has given the command up"));
        }
        for (log, _) in logs.iter_mut().filter(|log| log.pipe.is_some()).zip(&ready[2..]).filter(|(_, ready)| **ready) {
            if let Some(limit) = log.drain()? {
                break 'watch limit;
            }
        }
        if let Some(limit) = (Instant::now() >= deadline)
            .then_some(Limit::Time)
            .or_else(|| inspector.inspect(|| notes.read().proc.as_ref()))
        {
            break limit;
        }
    };
    if let Some(hangup) = notes.hangup().filter(|_| setup.confinement.is_some()) {
        process::kill_process(first, Signal::TERM)?;
        poll(&mut [hangup], Some(&timespec(GRACE)))?;
    }
    Ok(Some(over))
}

/// Ends all our descendants and waits for them. With a PID namespace, they all end with its first process.
fn end_all(first: Pid, has_namespace: bool) -> Usage {
    let mut usage = Usage::default();
    // They fail only for processes that are gone.
    let _ = process::kill_process(first, Signal::KILL);
    if !has_namespace {
        let _ = process::kill_process_group(first, Signal::KILL);
    }
    let any_child = || process::waitid(process::WaitId::All, PEEK);
    while syscalls::reap(&mut usage).is_some() {
        // Those that left the group become our children as their parents end.
        if matches!(any_child(), Ok(None)) {
            children().for_each(|child| _ = process::kill_process(child, Signal::KILL));
        }
    }
    usage
}

const PEEK: process::WaitIdOptions =
    process::WaitIdOptions::EXITED.union(process::WaitIdOptions::NOHANG).union(process::WaitIdOptions::NOWAIT);

fn children() -> impl Iterator<Item = Pid> {
    let ours = process::getpid().to_string();
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(move |entry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        // The name before the state and the parent may hold anything.
        let parent = stat.rsplit(|&byte| byte == b')').next()?.split(|&byte| byte == b' ').nth(2)?;
        (parent == ours.as_bytes()).then_some(pid)
    })
}

/// What the first process has said so far.
#[derive(Default)]
struct Notes {
    channel: Option<Channel>,
    proc: Option<OwnedFd>,
    tree: Option<OwnedFd>,
    ending: Option<Ending>,
    usage: Option<Usage>,
}

impl Notes {
    /// `None` if that has happened.
    fn hangup(&self) -> Option<PollFd<'_>> {
        self.channel.as_ref().map(|channel| PollFd::new(&channel.0, PollFlags::empty()))
    }

    fn read(&mut self) -> &Self {
        while let Some(channel) =
            self.channel.as_ref().filter(|channel| channel.has_news(Duration::ZERO).unwrap_or(false))
        {
            match channel.receive() {
                Ok((Note::Proc, folder)) => self.proc = folder,
                Ok((Note::Tree, folder)) => self.tree = folder,
                Ok((Note::Ended(ending), _)) => self.ending = Some(ending),
                Ok((Note::Alone(usage), _)) => self.usage = Some(usage),
                Err(_) => self.channel = None,
            }
        }
        self
    }
}

/// Standard output or error. Most commands write none, so the file is made on demand.
struct Log {
    /// `None` once it has ended.
    pipe: Option<PipeReader>,
    path: &'static str,
    file: Option<File>,
    room: u64,
}

impl Log {
    fn drain(&mut self) -> io::Result<Option<Limit>> {
        let waiting = self.pipe.as_ref().and_then(|pipe| rustix::io::ioctl_fionread(pipe).ok());
        let mut buffer = vec![0; waiting.unwrap_or(0).max(1) as usize];
        let length = self.pipe.as_mut().and_then(|pipe| pipe.read(&mut buffer).ok()).unwrap_or(0);
        let kept = (length as u64).min(self.room) as usize;
        self.room -= kept as u64;
        let written = match &mut self.file {
            _ if kept == 0 => Ok(()),
            Some(file) => file.write_all(&buffer[..kept]),
            none => File::create(self.path).and_then(|file| none.insert(file).write_all(&buffer[..kept])),
        };
        let over = match written {
            Err(error) if crate::base::files::is_disk_full(&error) => Some(Limit::FreeSpace),
            written => written.map(|()| (kept < length).then_some(Limit::Log))?,
        };
        self.pipe.take_if(|_| length == 0 || over.is_some());
        Ok(over)
    }
}
