//! Runs actions on this machine, for the daemon and for a worker alike.

mod outputs;
mod paths;
mod remote_cache;
mod slot;
mod staging;

pub use remote_cache::RemoteCache;
pub use slot::KILLED;

use super::Error;
use super::inputs::Trees;
use super::platform::Platform;
use crate::base::background::ThreadPool;
use crate::base::clock::Clock;
use crate::base::files::{self, AtPath};
use crate::cache::Digest;
use crate::execution::sandbox::{self, Cgroups, Confinement, Features, Limits, Setup};
use crate::proto::reapi::ExecuteResponse;
use parking_lot::Mutex;
use slot::Slot;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, thread};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

/// Trees are walked recursively, to a bounded depth.
const STACK: usize = 8 << 20;

#[derive(Clone)]
pub struct Options {
    /// Of this machine, in results.
    pub name: String,
    pub slots: usize,
    pub platform: Platform,
    pub confinement: Option<Confinement>,
    pub limits: Limits,
    pub default_timeout: Duration,
}

struct Runner {
    options: Options,
    setup: Setup,
    features: Features,
    cgroups: Option<Cgroups>,
    folder: PathBuf,
    trees: Arc<Trees>,
    /// For a worker, the daemon's cache.
    remote: Option<RemoteCache>,
    clock: Clock,
}

pub struct Slots {
    runner: Arc<Runner>,
    /// The last to be used is used next, since its tree is the likeliest to fit.
    idle: Arc<Mutex<Vec<Slot>>>,
    turns: Arc<Semaphore>,
    /// Apart from the runtime's own pool, for which a slot itself waits.
    threads: ThreadPool,
    /// What this machine cannot do, one sentence each.
    pub lacks: Vec<String>,
}

#[derive(Clone, Copy)]
pub struct Task {
    pub action: Digest,
    /// For an action that names none.
    pub default_timeout: Duration,
}

/// The right to use a slot. The next comes when all clones are gone.
#[derive(Clone)]
pub struct Turn {
    _permit: Arc<OwnedSemaphorePermit>,
}

/// Makes a new folder in `work`. What earlier runs left there is removed in the background.
fn fresh_folder(work: &Path) -> io::Result<PathBuf> {
    fs::create_dir_all(work).at(work)?;
    let old: Vec<_> = fs::read_dir(work).at(work)?.flatten().map(|entry| entry.path()).collect();
    thread::Builder::new().name("work-removal".into()).spawn(move || {
        for folder in old {
            // After kill -9, its sandboxes may take a moment to end.
            let again = |_| {
                thread::sleep(Duration::from_secs(5));
                files::remove_tree(&folder)
            };
            if let Err(error) = files::remove_tree(&folder).or_else(again) {
                tracing::warn!(%error, "cannot remove what earlier actions left");
            }
        }
    })?;
    Ok(work.canonicalize().at(work)?.join(&uuid::Uuid::new_v4().to_string()[..8]))
}

impl Slots {
    /// The error says why no action can run here, and what to do about it.
    pub fn open(
        work: &Path,
        options: Options,
        trees: Arc<Trees>,
        remote: Option<RemoteCache>,
        clock: Clock,
    ) -> Result<Self, String> {
        let folder = fresh_folder(work).map_err(|error| format!("actions have no folder to run in: {error}"))?;
        let cgroups = Cgroups::claim();
        let setup =
            Setup { confinement: options.confinement.clone(), limits: options.limits, has_cgroup: cgroups.is_some() };
        let probed = sandbox::probe(&folder.join("probe"), &setup, cgroups.as_ref());
        let _ = files::remove_tree(&folder.join("probe"));
        let sandbox::MachineSupport { features, warnings: lacks } = probed.map_err(|error| match setup.confinement {
            Some(_) if !files::is_disk_full(&error) => {
                format!("the sandbox is unavailable ({error}); the setting execution.sandbox = false runs actions unconfined")
            }
            _ => format!("actions cannot run here: {error}"),
        })?;
        let count = options.slots;
        // As many again may be removing what actions left.
        let threads = ThreadPool::new("slot", 2 * count, STACK)
            .map_err(|error| format!("actions have no threads to run on: {error}"))?;
        let runner = Arc::new(Runner { options, setup, features, cgroups, folder, trees, remote, clock });
        let idle = (0..count).rev().map(|number| Slot::new(runner.clone(), number)).collect();
        Ok(Self { runner, idle: Arc::new(Mutex::new(idle)), turns: Arc::new(Semaphore::new(count)), threads, lacks })
    }

    pub fn options(&self) -> &Options {
        &self.runner.options
    }

    /// How actions are confined, for people.
    pub fn describe(&self) -> String {
        let Setup { confinement, has_cgroup, .. } = &self.runner.setup;
        let kind = match confinement {
            None => "no sandbox",
            Some(confinement) if confinement.network => "sandbox with network",
            Some(_) => "sandbox",
        };
        format!("{kind}, limits by {}", if *has_cgroup { "cgroup" } else { "rlimits" })
    }

    pub async fn turn(&self) -> Turn {
        Turn { _permit: self.turns.clone().acquire_owned().await.expect("the semaphore is never closed").into() }
    }

    /// It starts at once.
    pub fn run(
        &self,
        turn: Turn,
        task: Task,
        cancel: CancellationToken,
    ) -> impl Future<Output = ExecuteResponse> + use<> {
        let (idle, runtime, (answer, answered)) =
            (self.idle.clone(), tokio::runtime::Handle::current(), oneshot::channel());
        self.threads.run(move || {
            let Some(mut slot) = idle.lock().pop() else { return };
            // A slot holds its sandbox and its tree only while they are sound, so it outlives a panic.
            let _ = catch_unwind(AssertUnwindSafe(|| answer.send(runtime.block_on(slot.run(task, &cancel))).is_ok()));
            let leftovers = slot.set_aside();
            idle.lock().push(slot);
            drop(turn);
            if let Some(Err(error)) = leftovers.map(|folder| files::remove_tree(&folder)) {
                tracing::warn!(%error, "cannot remove what an action left");
            }
        });
        let why = "the slot failed; this is a bug".into();
        async {
            answered.await.unwrap_or_else(|_| ExecuteResponse {
                status: Some(Error::Failed(why).to_status()),
                ..Default::default()
            })
        }
    }

    /// Waits for the actions in the slots, which should have been cancelled, and ends the sandboxes.
    pub async fn close(&self) {
        let _all = self.turns.acquire_many(self.runner.options.slots as u32).await;
        let slots = std::mem::take(&mut *self.idle.lock());
        crate::base::background::blocking(move || drop(slots)).await;
    }
}
