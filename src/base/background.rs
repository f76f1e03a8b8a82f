//! Work that must stay off the threads that answer calls.

use parking_lot::{Condvar, Mutex};
use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// Runs work that waits for the disk or computes for long. It runs to its end even if the caller is cancelled.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work)).await
}

/// Runs a change that must not be left half done, even if the caller is cancelled.
pub async fn to_the_end<T: Send + 'static>(change: impl Future<Output = T> + Send + 'static) -> T {
    joined(tokio::spawn(change)).await
}

async fn joined<T>(task: tokio::task::JoinHandle<T>) -> T {
    match task.await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// A pool of threads that are started on demand and end when they have been idle for a while.
pub struct Threads(Option<tokio::runtime::Runtime>);

impl Threads {
    pub fn new(name: &str, most: usize, stack: usize) -> io::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.thread_name(name).max_blocking_threads(most.max(1)).thread_stack_size(stack).build().map(Some).map(Self)
    }

    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
        self.0.as_ref().map(|pool| pool.spawn_blocking(work));
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // A plain drop would wait, which async code may not.
        self.0.take().into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    }
}

/// Wakes a [`Task`] before its period is over.
#[derive(Clone, Default)]
pub struct Bell(Arc<(Mutex<Signals>, Condvar)>);

#[derive(Default)]
struct Signals {
    rung: bool,
    stopping: bool,
}

impl Bell {
    pub fn ring(&self) {
        self.0.0.lock().rung = true;
        self.0.1.notify_one();
    }

    /// Returns false once the task should end.
    fn wait(&self, period: Duration) -> bool {
        let mut signals = self.0.0.lock();
        self.0.1.wait_while_for(&mut signals, |signals| !signals.rung && !signals.stopping, period);
        signals.rung = false;
        !signals.stopping
    }
}

/// A named thread that runs a step each period or when its bell rings, and shows the error of the latest step.
pub struct Task {
    name: &'static str,
    bell: Bell,
    error: Arc<Mutex<Option<String>>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Task {
    pub fn spawn<E: Display>(
        name: &'static str,
        period: Duration,
        bell: Bell,
        mut step: impl FnMut() -> Result<(), E> + Send + 'static,
    ) -> io::Result<Self> {
        let error = Arc::new(Mutex::new(None));
        let (waiter, shown) = (bell.clone(), error.clone());
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            while waiter.wait(period) {
                let outcome = catch_unwind(AssertUnwindSafe(|| step().err().map(|error| error.to_string())));
                let latest = outcome.unwrap_or_else(|_| Some("it panicked; this is a bug".into()));
                let mut shown = shown.lock();
                if let (Some(error), None) = (&latest, &*shown) {
                    tracing::error!(task = name, %error, "a background task failed and will try again");
                }
                *shown = latest;
            }
        })?;
        Ok(Self { name, bell, error, thread: Mutex::new(Some(thread)) })
    }

    pub fn warning(&self) -> Option<String> {
        self.error.lock().as_ref().map(|error| format!("the task {} is failing: {error}", self.name))
    }

    /// For steps that may wait for another machine, and can be cut off at any point.
    pub fn abandon(&self) {
        self.thread.lock().take();
        self.stop();
    }

    /// Waits for the step that is running, if any.
    pub fn stop(&self) {
        self.bell.0.0.lock().stopping = true;
        self.bell.ring();
        if let Some(thread) = self.thread.lock().take() {
            // Steps cannot unwind the thread.
            let _ = thread.join();
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.stop();
    }
}
