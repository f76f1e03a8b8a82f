//! The owner of a subsystem's async tasks. It gives each a name, shows its failure in `status`, and ends it at shutdown.

use super::PANIC_MESSAGE;
use crate::base::retry::Backoff;
use futures_util::FutureExt;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const RESTART_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(30));
/// A task that was started again gives no sign that it works, so its failure is shown for this long.
const FAILURE_SHOWN_FOR: Duration = Duration::from_hours(1);

/// What a supervised task may return: nothing, or a result whose error is shown.
pub trait TaskOutcome {
    fn into_error(self) -> Option<String>;
}

impl TaskOutcome for () {
    fn into_error(self) -> Option<String> {
        None
    }
}

impl<E: Display> TaskOutcome for Result<(), E> {
    fn into_error(self) -> Option<String> {
        self.err().map(|error| error.to_string())
    }
}

struct Failure {
    error: String,
    at: Instant,
}

/// A handle on one group of tasks. Its clones stand for the same group.
#[derive(Clone, Default)]
pub struct Supervisor {
    stopping: CancellationToken,
    tasks: TaskTracker,
    /// The latest failure of each task name.
    failures: Arc<Mutex<BTreeMap<&'static str, Failure>>>,
}

impl Supervisor {
    /// Runs a loop until the shutdown. If it fails or panics, `start` is called again after a pause.
    pub fn keep_running<F>(&self, name: &'static str, mut start: impl FnMut() -> F + Send + 'static)
    where
        F: Future<Output: TaskOutcome> + Send + 'static,
    {
        let supervisor = self.clone();
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(async move {
            let mut backoff = RESTART_BACKOFF;
            while !supervisor.run(name, start()).await {
                backoff.wait().await;
            }
        }));
    }

    /// Runs a job once. The shutdown cancels it.
    pub fn spawn(&self, name: &'static str, job: impl Future<Output: TaskOutcome> + Send + 'static) {
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(self.run(name, job)));
    }

    /// Runs a job once. The shutdown does not cancel it, and [`Self::stopped`] waits for its end.
    pub fn spawn_to_the_end(&self, name: &'static str, job: impl Future<Output: TaskOutcome> + Send + 'static) {
        self.tasks.spawn(self.run(name, job));
    }

    /// Runs a task and notes its failure. Returns whether it ended well. As an `async fn` it would hold `task` twice,
    /// which counts for thousands of connections.
    fn run<F: Future<Output: TaskOutcome>>(&self, name: &'static str, task: F) -> impl Future<Output = bool> + use<F> {
        let failures = self.failures.clone();
        AssertUnwindSafe(task).catch_unwind().map(move |caught| {
            let error = match caught {
                Ok(outcome) => outcome.into_error(),
                Err(_) => Some(PANIC_MESSAGE.into()),
            };
            let Some(error) = error else { return true };
            tracing::error!(task = name, %error, "a background task failed");
            failures.lock().insert(name, Failure { error, at: Instant::now() });
            false
        })
    }

    /// The lines for `status`: one for each task that has failed lately.
    pub fn warnings(&self) -> Vec<String> {
        let mut failures = self.failures.lock();
        failures.retain(|_, failure| failure.at.elapsed() < FAILURE_SHOWN_FOR);
        let line = |(name, failure): (&&str, &Failure)| {
            format!("the task {name} failed {} s ago: {}", failure.at.elapsed().as_secs(), failure.error)
        };
        failures.iter().map(line).collect()
    }

    /// The token that [`Self::stop`] cancels, for calls that should end with the tasks.
    pub fn stopping(&self) -> &CancellationToken {
        &self.stopping
    }

    /// Cancels the tasks, and returns at once.
    pub fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
    }

    /// Waits until [`Self::stop`] has been called and every task has ended.
    pub async fn stopped(&self) {
        self.tasks.wait().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::sync::{mpsc, oneshot};

    #[tokio::test(start_paused = true)]
    async fn a_loop_that_panics_or_fails_is_shown_and_started_again() {
        let supervisor = Supervisor::default();
        let (sender, mut starts) = mpsc::unbounded_channel();
        let observer = supervisor.clone();
        let mut attempt = 0;
        supervisor.keep_running("probe", move || {
            attempt += 1;
            sender.send(observer.warnings()).unwrap();
            async move {
                match attempt {
                    1 => panic!("on purpose"),
                    2 => Err("no route"),
                    _ => std::future::pending().await,
                }
            }
        });
        assert!(starts.recv().await.unwrap().is_empty());
        assert_eq!(starts.recv().await.unwrap(), ["the task probe failed 0 s ago: it panicked; this is a bug"]);
        assert_eq!(starts.recv().await.unwrap(), ["the task probe failed 0 s ago: no route"]);
        tokio::time::sleep(FAILURE_SHOWN_FOR).await;
        assert!(supervisor.warnings().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn the_shutdown_cancels_all_tasks_but_those_that_must_reach_their_end() {
        let supervisor = Supervisor::default();
        let (finish, finished) = oneshot::channel::<()>();
        supervisor.keep_running("loop", std::future::pending::<()>);
        supervisor.spawn("job", std::future::pending::<()>());
        supervisor.spawn_to_the_end("commit", finished);
        supervisor.stop();
        assert!(tokio::time::timeout(Duration::from_secs(60), supervisor.stopped()).await.is_err());
        finish.send(()).unwrap();
        supervisor.stopped().await;
        assert!(supervisor.warnings().is_empty());
    }
}
