//! The keeper's watch over one command: it takes the command's output, holds it to its limits, and ends its processes.

use super::capture::CapturedStream;
use super::channel::{Channel, timespec};
use super::inspector::Inspector;
use super::layout::{STDERR, STDOUT};
use super::messages::{Command, Ending, InitMessage, Limit, Report, Setup, Usage};
use super::syscalls;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{self, Pid, Signal, WaitId, WaitIdOptions};
use std::fs;
use std::io::{self, PipeReader};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

/// How long the init process may take to end the others and count what they used, before it is killed itself.
const GRACE_PERIOD: Duration = Duration::from_secs(1);

/// An init process that waits for its command.
pub struct InitProcess {
    pub pid: Pid,
    pub channel: Option<Channel>,
    pub stdout: PipeReader,
    pub stderr: PipeReader,
}

pub struct CommandOutcome {
    pub report: Report,
    /// The input root as the command left it.
    pub tree: Option<OwnedFd>,
}

/// Has `init` run the command, and returns when none of the command's processes is left. If the init process is still
/// taking its namespaces down then, it is put in `exiting_init` for the caller to reap.
pub fn run(
    init: InitProcess,
    setup: &Setup,
    command: &Command,
    daemon: &Channel,
    exiting_init: &mut Option<Pid>,
) -> io::Result<CommandOutcome> {
    let began = Instant::now();
    if let Some(channel) = &init.channel {
        // A failure shows below, as the init process hanging up.
        let _ = channel.send(command);
    }
    let mut streams = [
        CapturedStream::new(init.stdout, STDOUT, setup.limits.log),
        CapturedStream::new(init.stderr, STDERR, setup.limits.log),
    ];
    let mut inbox = InitInbox { channel: init.channel, ..InitInbox::default() };

    let mut watched = watch(setup, command, daemon, &mut streams, &mut inbox);
    if matches!(watched, Ok(Some(_)))
        && setup.confinement.is_some()
        && let Err(error) = ask_to_end(init.pid, &inbox)
    {
        watched = Err(error);
    }
    let duration = began.elapsed();

    // The processes are ended even if the watch has failed.
    inbox.read_messages();
    let usage = match inbox.usage.take() {
        Some(usage) => {
            *exiting_init = Some(init.pid);
            usage
        }
        None => kill_descendants(init.pid, setup),
    };

    let mut exceeded = watched?;
    for stream in &mut streams {
        let exceeded_by_stream = stream.read_remainder()?;
        exceeded = exceeded.or(exceeded_by_stream);
    }
    let ending = match (exceeded, inbox.ending) {
        (Some(limit), _) => Ending::Over(limit),
        (None, Some(Ending::Signalled(signal))) if signal == Signal::XFSZ.as_raw() => Ending::Over(Limit::Disk),
        (None, Some(ending)) => ending,
        (None, None) => Ending::Failed("the command's parent process was killed".into()),
    };
    Ok(CommandOutcome { report: Report { ending, duration, usage }, tree: inbox.tree })
}

/// Takes the command's output until the init process hangs up, or the command goes over the limit that is returned.
fn watch(
    setup: &Setup,
    command: &Command,
    daemon: &Channel,
    streams: &mut [CapturedStream; 2],
    inbox: &mut InitInbox,
) -> io::Result<Option<Limit>> {
    let deadline = Instant::now() + command.timeout;
    let mut inspector = Inspector::new(setup, command.own_input_bytes);
    loop {
        let Some(init) = &inbox.channel else { return Ok(None) };
        let events = await_events(init, daemon, streams, deadline.min(inspector.next_time()))?;
        if events.init_hung_up {
            return Ok(None);
        }
        if events.daemon_hung_up {
            return Err(io::Error::other("the daemon has given the command up"));
        }
        for (stream, is_readable) in streams.iter_mut().zip(events.readable_streams) {
            if is_readable && let Some(limit) = stream.read_available()? {
                return Ok(Some(limit));
            }
        }
        if Instant::now() >= deadline {
            return Ok(Some(Limit::Time));
        }
        if Instant::now() >= inspector.next_time() {
            inbox.read_messages();
            if let Some(limit) = inspector.inspect(inbox.proc.as_ref()) {
                return Ok(Some(limit));
            }
        }
    }
}

struct Events {
    init_hung_up: bool,
    daemon_hung_up: bool,
    readable_streams: [bool; 2],
}

/// An entry for `poll` that reports only the peer hanging up, and not its messages.
fn hangup_of(channel: &Channel) -> PollFd<'_> {
    PollFd::new(channel, PollFlags::empty())
}

fn await_events(
    init: &Channel,
    daemon: &Channel,
    streams: &[CapturedStream; 2],
    deadline: Instant,
) -> io::Result<Events> {
    // The daemon sends nothing during a command, so its socket becomes readable only by being closed.
    let mut files = vec![hangup_of(init), PollFd::new(daemon, PollFlags::IN)];
    for pipe in streams.iter().filter_map(CapturedStream::pipe) {
        files.push(PollFd::new(pipe, PollFlags::IN));
    }
    let timeout = timespec(deadline.saturating_duration_since(Instant::now()));
    rustix::io::retry_on_intr(|| poll(&mut files, Some(&timeout)))?;

    // The answers are in the order of `files`.
    let mut answers = files.iter().map(|file| !file.revents().is_empty());
    let init_hung_up = answers.next() == Some(true);
    let daemon_hung_up = answers.next() == Some(true);
    let mut readable_streams = [false; 2];
    for (index, stream) in streams.iter().enumerate() {
        if stream.pipe().is_some() {
            readable_streams[index] = answers.next() == Some(true);
        }
    }
    Ok(Events { init_hung_up, daemon_hung_up, readable_streams })
}

/// Asks the init process of a confined command to end the other processes, and gives it a moment to do so.
fn ask_to_end(init: Pid, inbox: &InitInbox) -> io::Result<()> {
    if let Some(channel) = &inbox.channel {
        process::kill_process(init, Signal::TERM)?;
        poll(&mut [hangup_of(channel)], Some(&timespec(GRACE_PERIOD)))?;
    }
    Ok(())
}

/// Kills all our descendants, reaps them, and returns what they used.
fn kill_descendants(init: Pid, setup: &Setup) -> Usage {
    // The kills fail only for processes that are gone. All processes of a PID namespace end with its init process.
    let _ = process::kill_process(init, Signal::KILL);
    if setup.confinement.is_none() {
        let _ = process::kill_process_group(init, Signal::KILL);
    }
    let mut usage = Usage::default();
    while syscalls::reap(&mut usage).is_some() {
        // Processes that left the group become our children as their parents end.
        if has_only_running_children() {
            kill_children();
        }
    }
    usage
}

/// Whether we have children, and none of them has ended yet.
fn has_only_running_children() -> bool {
    let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    matches!(process::waitid(WaitId::All, peek), Ok(None))
}

fn kill_children() {
    let our_pid = process::getpid().to_string();
    let Ok(entries) = fs::read_dir("/proc") else { return };
    for entry in entries.flatten() {
        if let Some(child) = pid_if_child(&entry, &our_pid) {
            let _ = process::kill_process(child, Signal::KILL);
        }
    }
}

/// The process that an entry of /proc stands for, if its parent is `parent_pid`.
fn pid_if_child(entry: &fs::DirEntry, parent_pid: &str) -> Option<Pid> {
    let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
    let stat = fs::read(entry.path().join("stat")).ok()?;
    // The file reads "PID (NAME) STATE PARENT ...", and the name may hold anything.
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    let parent = after_name.split(|&byte| byte == b' ').nth(2)?;
    (parent == parent_pid.as_bytes()).then_some(pid)
}

/// What the init process has said so far.
#[derive(Default)]
struct InitInbox {
    /// `None` once the init process has hung up.
    channel: Option<Channel>,
    proc: Option<OwnedFd>,
    tree: Option<OwnedFd>,
    ending: Option<Ending>,
    usage: Option<Usage>,
}

impl InitInbox {
    /// Takes the messages that have arrived, without waiting for more.
    fn read_messages(&mut self) {
        while let Some(channel) = &self.channel
            && channel.is_readable_within(Duration::ZERO).unwrap_or(false)
        {
            let Ok(received) = channel.receive_with_file() else {
                self.channel = None;
                return;
            };
            match received.message {
                InitMessage::Proc => self.proc = received.file,
                InitMessage::Tree => self.tree = received.file,
                InitMessage::Ended(ending) => self.ending = Some(ending),
                InitMessage::AllReaped(usage) => self.usage = Some(usage),
            }
        }
    }
}
