//! Named threads that repeat one step.

use super::PANIC_MESSAGE;
use parking_lot::{Condvar, Mutex};
use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// What a step of a [`Task`] has left to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// There is more work, so the next step follows at once.
    More,
    /// The next step can wait for the period or the [`Notifier`].
    Idle,
}

impl Step {
    #[allow(clippy::fn_params_excessive_bools, reason = "this is where a condition becomes an enum")]
    pub fn more_if(has_more: bool) -> Self {
        if has_more { Self::More } else { Self::Idle }
    }
}

/// A step that always does all its work need not say so.
impl From<()> for Step {
    fn from((): ()) -> Self {
        Self::Idle
    }
}

/// Wakes a [`Task`] before its period is over.
#[derive(Clone, Default)]
pub struct Notifier {
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    signals: Mutex<Signals>,
    changed: Condvar,
}

#[derive(Default)]
struct Signals {
    notified: bool,
    stopping: bool,
}

impl Notifier {
    pub fn notify(&self) {
        self.shared.signals.lock().notified = true;
        self.shared.changed.notify_one();
    }

    fn stop(&self) {
        self.shared.signals.lock().stopping = true;
        self.shared.changed.notify_one();
    }

    /// Waits for a notification or for `period`. Returns false once the task should end.
    fn wait(&self, period: Duration) -> bool {
        let mut signals = self.shared.signals.lock();
        self.shared.changed.wait_while_for(&mut signals, |signals| !signals.notified && !signals.stopping, period);
        signals.notified = false;
        !signals.stopping
    }
}

/// A named thread that runs a step each period or when it is notified, and keeps the error of the latest step.
pub struct Task {
    name: &'static str,
    notifier: Notifier,
    error: Arc<Mutex<Option<String>>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

/// Runs one step, and turns its error or its panic into a message.
fn run_step<S: Into<Step>, E: Display>(step: &mut impl FnMut() -> Result<S, E>) -> Result<Step, String> {
    match catch_unwind(AssertUnwindSafe(step)) {
        Ok(Ok(left)) => Ok(left.into()),
        Ok(Err(error)) => Err(error.to_string()),
        Err(_) => Err(PANIC_MESSAGE.into()),
    }
}

impl Task {
    pub fn spawn<S: Into<Step>, E: Display>(
        name: &'static str,
        period: Duration,
        notifier: Notifier,
        mut step: impl FnMut() -> Result<S, E> + Send + 'static,
    ) -> io::Result<Self> {
        let error = Arc::new(Mutex::new(None));
        let thread_notifier = notifier.clone();
        let latest_error = error.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            while thread_notifier.wait(period) {
                let outcome = run_step(&mut step);
                if outcome == Ok(Step::More) {
                    thread_notifier.notify();
                }
                let mut latest_error = latest_error.lock();
                if let Err(error) = &outcome
                    && latest_error.is_none()
                {
                    tracing::error!(task = name, %error, "a background task failed and will try again");
                }
                *latest_error = outcome.err();
            }
        })?;
        Ok(Self { name, notifier, error, thread: Mutex::new(Some(thread)) })
    }

    /// The line for `status` while the latest step has failed.
    pub fn warning(&self) -> Option<String> {
        self.error.lock().as_ref().map(|error| format!("the task {} is failing: {error}", self.name))
    }

    /// Ends the task without waiting for its step. It suits steps that may wait for another machine, and can be cut
    /// off at any point.
    pub fn abandon(&self) {
        self.thread.lock().take();
        self.stop();
    }

    /// Ends the task, and waits for the step that is running, if any.
    pub fn stop(&self) {
        self.notifier.stop();
        if let Some(thread) = self.thread.lock().take() {
            // The thread cannot have panicked, since the panics of steps are caught.
            let _ = thread.join();
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.stop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc;

    const NEVER: Duration = Duration::from_hours(24);

    #[test]
    fn a_step_with_more_to_do_is_followed_at_once() {
        let (sender, steps) = mpsc::channel();
        let notifier = Notifier::default();
        let mut count = 0;
        let step = move || {
            count += 1;
            sender.send(count).map(|()| Step::more_if(count < 3))
        };
        let task = Task::spawn("test", NEVER, notifier.clone(), step).unwrap();
        notifier.notify();
        assert_eq!(steps.iter().take(3).collect::<Vec<_>>(), [1, 2, 3]);
        task.stop();
        assert_eq!(steps.iter().count(), 0);
    }

    #[test]
    fn a_panic_is_shown_as_the_error_of_its_step() {
        let (sender, began) = mpsc::channel();
        let notifier = Notifier::default();
        let step = move || -> Result<(), String> {
            sender.send(()).unwrap();
            panic!("on purpose");
        };
        let task = Task::spawn("test", NEVER, notifier.clone(), step).unwrap();
        notifier.notify();
        began.recv().unwrap();
        task.stop();
        assert_eq!(task.warning().unwrap(), "the task test is failing: it panicked; this is a bug");
    }
}
