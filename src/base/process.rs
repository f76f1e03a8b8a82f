//! Users' commands, each in a process group that does not outlive us.

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use std::io;
use std::process::Stdio;
use std::time::Duration;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout_at};

/// A drop kills what is left of it.
pub struct Group {
    pub leader: Child,
    /// `None` once it has been ended.
    id: Option<Pid>,
    guard: Option<Child>,
}

impl Group {
    /// Should we be killed, the group gets SIGTERM, and `grace` later SIGKILL.
    pub fn spawn(command: &mut Command, grace: Duration) -> io::Result<Self> {
        let leader = command.process_group(0).spawn()?;
        let mut group = Self { id: leader.id().and_then(|pid| Pid::from_raw(pid as i32)), leader, guard: None };
        group.guard = group.id.map(|id| guard(id, grace)).transpose()?;
        Ok(group)
    }

    fn signal(&self, signal: Signal) {
        self.id.into_iter().for_each(|id| _ = kill_process_group(id, signal));
    }

    /// Ends all that is left of it: politely until `deadline`.
    pub async fn end(&mut self, deadline: Instant) {
        self.signal(Signal::TERM);
        let _ = timeout_at(deadline, self.leader.wait()).await;
        while Instant::now() < deadline && self.id.is_some_and(|id| test_kill_process_group(id).is_ok()) {
            sleep(Duration::from_millis(20)).await;
        }
        self.signal(Signal::KILL);
        (self.id, self.guard) = (None, None);
        let _ = self.leader.wait().await;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// It learns of our death from the end of its input.
fn guard(group: Pid, grace: Duration) -> io::Result<Child> {
    let script = format!("read _; kill -TERM -{group} && sleep {} && kill -KILL -{group}", grace.as_secs_f32());
    let mut guard = Command::new("/bin/sh");
    guard.args(["-c", &script]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    guard.process_group(0).kill_on_drop(true).spawn()
}
