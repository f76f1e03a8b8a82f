//! This machine's slots, and the threads that they run on.

use super::context::{Options, SlotContext};
use super::remote_cache::RemoteCache;
use super::slot::{Slot, SlotTask};
use crate::base::background::{ThreadPool, blocking};
use crate::base::clock::Clock;
use crate::base::files::{self, AtPath};
use crate::base::scratch;
use crate::execution::error::Error;
use crate::execution::inputs::InputTrees;
use crate::execution::sandbox::{self, Cgroups, MachineSupport, Setup};
use crate::proto::reapi::ExecuteResponse;
use parking_lot::Mutex;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io, thread};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::sync::CancellationToken;

/// The stack of a slot's thread, which walks trees recursively, to a bounded depth.
const STACK_SIZE: usize = 8 << 20;
/// How long the sandboxes of a daemon that was killed may take to end.
const OLD_SANDBOX_GRACE: Duration = Duration::from_secs(5);
const PROBE_DIRECTORY: &str = "probe";

pub struct Slots {
    context: Arc<SlotContext>,
    /// The free slots. The last to be used is used next, since its tree is the likeliest to fit.
    idle: Arc<Mutex<Vec<Slot>>>,
    permits: Arc<Semaphore>,
    /// These threads are apart from the runtime's own pool, for which a slot itself waits.
    threads: ThreadPool,
    warnings: Vec<String>,
}

/// The right to use a slot. It passes on when all clones are gone.
#[derive(Clone)]
pub struct SlotPermit {
    _permit: Arc<OwnedSemaphorePermit>,
}

/// Returns a new path in `work`. What earlier runs left there is removed in the background.
fn fresh_directory(work: &Path) -> io::Result<PathBuf> {
    fs::create_dir_all(work).at(work)?;
    let mut old = scratch::leftovers(work)?;
    if !work.is_symlink() {
        old.extend(scratch::possible_leftovers_of_format_1(work)?.into_iter().filter(|path| holds_only_slots(path)));
    }
    thread::Builder::new().name("work-removal".into()).spawn(move || remove_old_directories(&old))?;
    Ok(scratch::new_path(&work.canonicalize().at(work)?))
}

fn holds_only_slots(directory: &Path) -> bool {
    let Ok(entries) = fs::read_dir(directory) else { return false };
    let is_slot = |name: &str| name == PROBE_DIRECTORY || name.parse::<usize>().is_ok();
    entries.flatten().all(|entry| entry.file_name().to_str().is_some_and(is_slot))
}

fn remove_old_directories(directories: &[PathBuf]) {
    for directory in directories {
        if files::remove_tree(directory).is_ok() {
            continue;
        }
        // After kill -9, a sandbox may still be using it.
        thread::sleep(OLD_SANDBOX_GRACE);
        if let Err(error) = files::remove_tree(directory) {
            tracing::warn!(%error, "cannot remove what earlier actions left");
        }
    }
}

/// Tries the sandbox below `directory`. The error says why no action can run here, and what to do about it.
fn probe_machine(directory: &Path, setup: &Setup, cgroups: Option<&Cgroups>) -> Result<MachineSupport, String> {
    let probe_directory = directory.join(PROBE_DIRECTORY);
    let probed = sandbox::probe(&probe_directory, setup, cgroups);
    let _ = files::remove_tree(&probe_directory);
    probed.map_err(|error| {
        if setup.confinement.is_some() && !files::is_disk_full(&error) {
            format!(
                "the sandbox is unavailable ({error}); the setting execution.sandbox = false runs actions unconfined"
            )
        } else {
            format!("actions cannot run here: {error}")
        }
    })
}

impl Slots {
    /// Opens slots below `work`. The error says why no action can run here, and what to do about it.
    pub fn open(
        work: &Path,
        options: Options,
        trees: Arc<InputTrees>,
        remote: Option<RemoteCache>,
        clock: Clock,
    ) -> Result<Self, String> {
        let directory = fresh_directory(work).map_err(|error| format!("actions have no folder to run in: {error}"))?;
        let cgroups = Cgroups::claim();
        let setup =
            Setup { confinement: options.confinement.clone(), limits: options.limits, has_cgroup: cgroups.is_some() };
        let MachineSupport { features, warnings } = probe_machine(&directory, &setup, cgroups.as_ref())?;

        let count = options.slots;
        // As many threads again may be removing what actions left.
        let threads = ThreadPool::new("slot", 2 * count, STACK_SIZE)
            .map_err(|error| format!("actions have no threads to run on: {error}"))?;
        let context = Arc::new(SlotContext { options, setup, features, cgroups, directory, trees, remote, clock });
        let idle = (0..count).rev().map(|number| Slot::new(context.clone(), number)).collect();
        Ok(Self {
            context,
            idle: Arc::new(Mutex::new(idle)),
            permits: Arc::new(Semaphore::new(count)),
            threads,
            warnings,
        })
    }

    pub fn options(&self) -> &Options {
        &self.context.options
    }

    /// What this machine cannot do, one sentence each.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// How actions are confined, for people.
    pub fn describe(&self) -> String {
        let setup = &self.context.setup;
        let kind = match &setup.confinement {
            None => "no sandbox",
            Some(confinement) if confinement.network => "sandbox with network",
            Some(_) => "sandbox",
        };
        let enforcer = if setup.has_cgroup { "cgroup" } else { "rlimits" };
        format!("{kind}, limits by {enforcer}")
    }

    /// Waits for a free slot.
    pub async fn acquire(&self) -> SlotPermit {
        let permit = self.permits.clone().acquire_owned().await.expect("the semaphore is never closed");
        SlotPermit { _permit: Arc::new(permit) }
    }

    /// Starts an action at once, whether or not the returned future is polled.
    pub fn run(
        &self,
        permit: SlotPermit,
        task: SlotTask,
        cancel: CancellationToken,
    ) -> impl Future<Output = ExecuteResponse> + use<> {
        let idle = self.idle.clone();
        let runtime = tokio::runtime::Handle::current();
        let (sender, response) = oneshot::channel();
        self.threads.run(move || {
            let Some(mut slot) = idle.lock().pop() else { return };
            // A slot holds its sandbox and its tree only while they are sound, so it outlives a panic.
            let _ = catch_unwind(AssertUnwindSafe(|| {
                let response = runtime.block_on(slot.run(task, &cancel));
                let _ = sender.send(response);
            }));
            // The slot is free again before what the action left is removed.
            let leftovers = slot.set_scratch_aside();
            idle.lock().push(slot);
            drop(permit);
            if let Some(leftovers) = leftovers
                && let Err(error) = files::remove_tree(&leftovers)
            {
                tracing::warn!(%error, "cannot remove what an action left");
            }
        });
        async {
            response.await.unwrap_or_else(|_| Error::Failed("the slot failed; this is a bug".into()).to_response())
        }
    }

    /// Waits for the actions in the slots, which should have been cancelled, and ends the sandboxes.
    pub async fn close(&self) {
        let _all_permits = self.permits.acquire_many(self.context.options.slots as u32).await;
        let slots = std::mem::take(&mut *self.idle.lock());
        blocking(move || drop(slots)).await;
    }
}
