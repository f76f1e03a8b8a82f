//! One action at a time: inputs, command, outputs. It waits for the disk and for the command, so it needs its own thread.

use super::outputs::Collector;
use super::paths::Root;
use super::staging::Stage;
use super::{Runner, Task};

use crate::base::size::{KIB, Size};
use crate::cache::Digest;
use crate::execution::Error;
use crate::execution::action::{Plan, read_action};
use crate::execution::inputs::Folder;
use crate::execution::sandbox::{self, Ending, Features, Limit, Report, Sandbox};
use crate::proto::resourceusage::PosixResourceUsage;
use crate::proto::{self, reapi};
use hashbrown::HashSet;
use prost::Message;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;
use tonic::Code;

/// The exit code that a shell gives for SIGKILL.
pub const KILLED: i32 = 137;

/// Writing this much anew, which is a few small files, costs less than mounting an overlay. It leaves the kept tree alone too.
const TINY_TREE: u64 = 16 * KIB;

pub struct Slot {
    runner: Arc<Runner>,
    folder: PathBuf,
    /// Started on demand, and anew after a failure.
    sandbox: Option<Sandbox>,
    staged: Option<Arc<Folder>>,
}

impl Slot {
    pub fn new(runner: Arc<Runner>, number: usize) -> Self {
        Self { folder: runner.folder.join(number.to_string()), runner, sandbox: None, staged: None }
    }

    pub async fn run(&mut self, task: Task, cancel: &CancellationToken) -> reapi::ExecuteResponse {
        let mut response = reapi::ExecuteResponse::default();
        if let Err(error) = self.attempt(task, cancel, &mut response).await {
            response.status = Some(error.to_status());
        }
        if let Some(metadata) = response.result.as_mut().and_then(|result| result.execution_metadata.as_mut()) {
            let now = self.now();
            (metadata.output_upload_completed_timestamp, metadata.worker_completed_timestamp) = (now, now);
        }
        response
    }

    /// Returns what the last action wrote, which the slot need not wait to see removed. A failure shows in the next action.
    pub fn set_aside(&self) -> Option<PathBuf> {
        sandbox::set_scratch_aside(&self.folder).ok()
    }

    fn now(&self) -> Option<prost_types::Timestamp> {
        proto::timestamp(self.runner.clock.now())
    }

    async fn attempt(
        &mut self,
        Task { action, default_timeout }: Task,
        cancel: &CancellationToken,
        response: &mut reapi::ExecuteResponse,
    ) -> Result<(), Error> {
        let (runner, began) = (self.runner.clone(), self.now());
        let mut metadata = reapi::ExecutedActionMetadata {
            worker: runner.options.name.clone(),
            worker_start_timestamp: began,
            input_fetch_start_timestamp: began,
            ..Default::default()
        };
        let plan = cancel.run_until_cancelled(self.fetch(action)).await.ok_or(Error::Stopping)??;
        let mut sandbox = match self.sandbox.take().filter(Sandbox::is_current) {
            Some(sandbox) => sandbox,
            None => Sandbox::start(&self.folder, &runner.setup, runner.cgroups.as_ref())?,
        };
        let wanted = runner.setup.confinement.as_ref().and_then(|confinement| confinement.overlay);
        let overlay = runner.features.overlay && wanted.unwrap_or(plan.inputs.disk_size() > TINY_TREE);
        let features = Features { overlay, ..runner.features };
        sandbox.prepare(features)?;
        let (place, old) = if overlay {
            (sandbox::layout::KEPT_INPUTS, self.staged.take())
        } else {
            (sandbox::layout::OWN_INPUTS, None)
        };
        let (place, cache) = (self.folder.join(place), &runner.trees.cache);
        let staged = Stage::update(cache, runner.setup.identity(), cancel, &place, old.as_deref(), &plan.inputs).await;
        // Half a tree is of no use, and may be what filled the disk.
        staged.inspect_err(|_| drop(crate::base::files::remove_tree(&place)))?;
        self.staged = overlay.then(|| plan.inputs.clone()).or(self.staged.take());
        (metadata.input_fetch_completed_timestamp, metadata.execution_start_timestamp) = (self.now(), self.now());

        let timeout = plan.timeout.unwrap_or(default_timeout);
        let variables = plan.command.environment_variables.iter();
        let command = sandbox::Command {
            arguments: plan.command.arguments.clone(),
            environment: variables.map(|it| (it.name.clone(), it.value.clone())).collect(),
            working_directory: plan.working_directory.clone(),
            directories: plan.output_parents(),
            timeout,
            features,
            own_input_bytes: if overlay { 0 } else { plan.inputs.disk_size() },
        };
        let sandbox::FinishedCommand { report, tree } = sandbox.run(&command, || cancel.is_cancelled())?;
        let (exit_code, status) = match &report.ending {
            Ending::Exited(code) => (*code, None),
            Ending::Signalled(signal) => (128 + signal, None),
            Ending::Over(limit) => (KILLED, Some(self.explain(*limit, timeout))),
            Ending::Unusable(why) => return Err(Error::Invalid(why.clone())),
            Ending::Failed(why) => return Err(Error::Failed(format!("the sandbox failed: {why}"))),
        };
        self.sandbox = Some(sandbox);
        (metadata.execution_completed_timestamp, metadata.output_upload_start_timestamp) = (self.now(), self.now());
        metadata.virtual_execution_duration = report.duration.try_into().ok();
        metadata.auxiliary_metadata.push(proto::any(proto::POSIX_USAGE, posix_usage(&report).encode_to_vec()));
        let result = response.result.insert(reapi::ActionResult {
            exit_code,
            execution_metadata: Some(metadata),
            ..Default::default()
        });

        // A test that timed out has a log worth seeing. What went over another limit may be too much to store.
        let tree = tree.filter(|_| !matches!(report.ending, Ending::Over(limit) if limit != Limit::Time));
        let collected = self.collect(&plan, tree, cancel, result).await;
        response.status = status;
        if response.status.is_some() { Ok(()) } else { collected }
    }

    /// A worker learns what to fetch from what is missing, a level of the tree at a time.
    async fn fetch(&self, action: Digest) -> Result<Plan, Error> {
        let (Runner { trees, remote, .. }, mut fetched) = (&*self.runner, HashSet::new());
        loop {
            let plan =
                async { Plan::load(trees, action.hash.function(), read_action(&trees.cache, action).await?).await };
            let (missing, remote) = match (plan.await, remote) {
                (Err(Error::Missing(missing)), Some(remote)) => (missing, remote),
                (plan, _) => return plan,
            };
            if !missing.iter().all(|blob| fetched.insert(*blob)) {
                return Err(Error::Exhausted(
                    "the inputs do not fit in the worker's cache; raise its --max-size".into(),
                ));
            }
            remote.fetch(missing).await?;
        }
    }

    /// Whatever fails, `result` names only blobs that are stored.
    async fn collect(
        &self,
        plan: &Plan,
        tree: Option<File>,
        cancel: &CancellationToken,
        result: &mut reapi::ActionResult,
    ) -> Result<(), Error> {
        let Runner { trees, remote, setup, .. } = &*self.runner;
        let mut collector = Collector::new(&trees.cache, plan, cancel, setup.limits.disk);
        let (mut found, nothing) = (result.clone(), Digest::of(plan.function, b"").to_wire());
        for (log, digest) in [sandbox::layout::STDOUT, sandbox::layout::STDERR]
            .into_iter()
            .zip([&mut found.stdout_digest, &mut found.stderr_digest])
        {
            *digest = Some(match File::open(self.folder.join(log)) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => nothing.clone(),
                file => collector.file(file?, log.trim_start_matches("run/")).await?,
            });
        }
        let path = if setup.confinement.is_some() {
            sandbox::EXECROOT.into()
        } else {
            self.folder.join(sandbox::layout::OWN_INPUTS)
        };
        let outcome = match tree {
            Some(folder) => {
                collector.outputs(&Root { folder, path: path.as_os_str().as_encoded_bytes() }, &mut found).await
            }
            None => Ok(()),
        };
        let blobs = collector.finish().await?;
        if let Some(remote) = remote {
            cancel.run_until_cancelled(remote.upload(blobs)).await.ok_or(Error::Stopping)??;
        }
        *result = found;
        outcome
    }

    fn explain(&self, limit: Limit, timeout: Duration) -> proto::rpc::Status {
        let limits = &self.runner.setup.limits;
        let over = |verb: &str, bytes: u64, what: &str, setting: &str| {
            format!("the command {verb} more than {} of {what}, which is the setting execution.{setting}", Size(bytes))
        };
        let message = match limit {
            Limit::Time => {
                return proto::status(Code::DeadlineExceeded, format!("the command outran its timeout of {timeout:?}"));
            }
            Limit::Memory => over("took", limits.memory.unwrap_or_default(), "memory", "max_memory"),
            Limit::Disk => over("wrote", limits.disk, "files", "max_disk"),
            Limit::Log => over("wrote", limits.log, "standard output or error", "max_log"),
            Limit::FreeSpace => "the command was ended because the disk is nearly full".into(),
        };
        proto::status(Code::ResourceExhausted, message)
    }
}

fn posix_usage(Report { ending, usage, .. }: &Report) -> PosixResourceUsage {
    const SIGNALS: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT CHLD CONT STOP TSTP TTIN \
                           TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    PosixResourceUsage {
        user_time: usage.user.try_into().ok(),
        system_time: usage.system.try_into().ok(),
        maximum_resident_set_size: usage.peak_memory,
        page_reclaims: usage.minor_faults,
        page_faults: usage.major_faults,
        block_input_operations: usage.blocks_read,
        block_output_operations: usage.blocks_written,
        voluntary_context_switches: usage.voluntary_switches,
        involuntary_context_switches: usage.involuntary_switches,
        termination_signal: match ending {
            Ending::Signalled(signal) => (1..)
                .zip(SIGNALS.split(' '))
                .find(|(number, _)| number == signal)
                .map_or(signal.to_string(), |(_, name)| name.into()),
            Ending::Over(_) => "KILL".into(),
            _ => String::new(),
        },
        ..Default::default()
    }
}
