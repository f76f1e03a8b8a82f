//! Users' commands, each in a process group that does not outlive us.

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use std::io;
use std::process::Stdio;
use std::time::Duration;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout_at};

/// How often we look whether a group that was told to end has done so.
const POLL_PERIOD: Duration = Duration::from_millis(20);

/// A command and the processes that it has started. A drop kills what is left of them.
pub struct Group {
    pub leader: Child,
    /// The group's id, or `None` once the group has been ended.
    id: Option<Pid>,
    /// The process that ends the group should we be killed.
    guard: Option<Child>,
}

impl Group {
    /// Starts `command` in a new group. Should we be killed, the group gets SIGTERM, and `grace` later SIGKILL.
    pub fn spawn(command: &mut Command, grace: Duration) -> io::Result<Self> {
        let leader = command.process_group(0).spawn()?;
        let id = leader.id().and_then(|pid| Pid::from_raw(pid as i32));
        // The group is made first, so that its drop kills the command if the guard cannot start.
        let mut group = Self { leader, id, guard: None };
        if let Some(id) = id {
            group.guard = Some(spawn_guard(id, grace)?);
        }
        Ok(group)
    }

    fn signal(&self, signal: Signal) {
        if let Some(id) = self.id {
            // A failure means that nothing is left of the group.
            let _ = kill_process_group(id, signal);
        }
    }

    fn has_processes(&self) -> bool {
        self.id.is_some_and(|id| test_kill_process_group(id).is_ok())
    }

    /// Ends all that is left of the group: with SIGTERM, and at `deadline` with SIGKILL.
    pub async fn end(&mut self, deadline: Instant) {
        self.signal(Signal::TERM);
        let _ = timeout_at(deadline, self.leader.wait()).await;
        while Instant::now() < deadline && self.has_processes() {
            sleep(POLL_PERIOD).await;
        }
        self.signal(Signal::KILL);
        self.id = None;
        self.guard = None;
        let _ = self.leader.wait().await;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// Starts a shell that ends `group` when we die. It learns of our death from the end of its input.
fn spawn_guard(group: Pid, grace: Duration) -> io::Result<Child> {
    let script = format!("read _; kill -TERM -{group} && sleep {} && kill -KILL -{group}", grace.as_secs_f32());
    let mut guard = Command::new("/bin/sh");
    guard.args(["-c", &script]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    guard.process_group(0).kill_on_drop(true).spawn()
}
