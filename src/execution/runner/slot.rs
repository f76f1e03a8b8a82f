//! One action at a time: inputs, command, outputs. It waits for the disk and for the command, so it needs its own thread.

use super::context::SlotContext;
use super::output_store::OutputStore;
use super::outputs::OutputCollector;
use super::paths::OutputRoot;
use super::report;
use super::staging::Stager;
use crate::base::files;
use crate::base::size::KIB;
use crate::cache::Digest;
use crate::execution::action::{ActionPlan, read_action};
use crate::execution::error::Error;
use crate::execution::inputs::InputDirectory;
use crate::execution::sandbox::{self, Ending, Features, FinishedCommand, Limit, Sandbox, layout};
use crate::proto::{self, reapi};
use hashbrown::HashSet;
use prost::Message;
use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// Writing this much anew, which is a few small files, costs less than mounting an overlay. It leaves the kept tree alone too.
const MAX_TINY_TREE_BYTES: u64 = 16 * KIB;

/// What a slot is asked to run.
#[derive(Clone, Copy)]
pub struct SlotTask {
    pub action: Digest,
    /// The timeout, if the action names none.
    pub default_timeout: Duration,
}

pub struct Slot {
    context: Arc<SlotContext>,
    directory: PathBuf,
    /// The sandbox is started on demand, and anew after a failure.
    sandbox: Option<Sandbox>,
    /// The tree in [`layout::KEPT_INPUTS`], if that is known.
    kept_tree: Option<Arc<InputDirectory>>,
}

impl Slot {
    pub fn new(context: Arc<SlotContext>, number: usize) -> Self {
        let directory = context.directory.join(number.to_string());
        Self { context, directory, sandbox: None, kept_tree: None }
    }

    pub async fn run(&mut self, task: SlotTask, cancel: &CancellationToken) -> reapi::ExecuteResponse {
        let mut response = reapi::ExecuteResponse::default();
        if let Err(error) = self.try_run(task, cancel, &mut response).await {
            response.status = Some(error.to_status());
        }
        if let Some(metadata) = response.result.as_mut().and_then(|result| result.execution_metadata.as_mut()) {
            let now = self.now();
            metadata.output_upload_completed_timestamp = now;
            metadata.worker_completed_timestamp = now;
        }
        response
    }

    /// Moves what the last action wrote out of the way, and returns its path for the caller to remove. A failure shows in
    /// the next action.
    pub fn set_scratch_aside(&self) -> Option<PathBuf> {
        sandbox::set_scratch_aside(&self.directory).ok()
    }

    fn now(&self) -> Option<prost_types::Timestamp> {
        proto::timestamp(self.context.clock.now())
    }

    /// Fills in `response` as far as it gets, so that an error after the command has run still comes with its result.
    async fn try_run(
        &mut self,
        task: SlotTask,
        cancel: &CancellationToken,
        response: &mut reapi::ExecuteResponse,
    ) -> Result<(), Error> {
        let began = self.now();
        let mut metadata = reapi::ExecutedActionMetadata {
            worker: self.context.options.name.clone(),
            worker_start_timestamp: began,
            input_fetch_start_timestamp: began,
            ..Default::default()
        };
        let plan = cancel.run_until_cancelled(self.fetch(task.action)).await.ok_or(Error::Stopping)??;
        // The sandbox is put back only once its command has ended in good order. Any early return drops it.
        let mut sandbox = self.take_sandbox()?;
        let features = self.features_for(&plan);
        sandbox.prepare(features)?;
        self.stage_inputs(&plan, features, cancel).await?;
        metadata.input_fetch_completed_timestamp = self.now();

        metadata.execution_start_timestamp = self.now();
        let timeout = plan.timeout.unwrap_or(task.default_timeout);
        let command = sandbox_command(&plan, features, timeout);
        let FinishedCommand { report, mut tree } = sandbox.run(&command, || cancel.is_cancelled())?;
        let exit_code = report::exit_code(&report.ending)?;
        self.sandbox = Some(sandbox);
        metadata.execution_completed_timestamp = self.now();

        metadata.output_upload_start_timestamp = self.now();
        metadata.virtual_execution_duration = report.duration.try_into().ok();
        metadata.auxiliary_metadata.push(proto::any(proto::POSIX_USAGE, report::posix_usage(&report).encode_to_vec()));
        let result = reapi::ActionResult { exit_code, execution_metadata: Some(metadata), ..Default::default() };
        let result = response.result.insert(result);
        let Ending::Over(limit) = report.ending else {
            return self.store_outputs(&plan, tree, cancel, result).await;
        };

        // A test that timed out has outputs worth seeing. What went over another limit may be too much to store.
        if limit != Limit::Time {
            tree = None;
        }
        // The limit is what the client must hear of, whatever else fails.
        let _ = self.store_outputs(&plan, tree, cancel, result).await;
        response.status = Some(report::limit_status(limit, &self.context.setup.limits, timeout));
        Ok(())
    }

    /// Loads the action. A worker learns what to fetch from what is missing, a level of the tree at a time.
    async fn fetch(&self, action: Digest) -> Result<ActionPlan, Error> {
        let Some(remote) = &self.context.remote else { return self.load(action).await };
        let mut fetched = HashSet::new();
        loop {
            let missing = match self.load(action).await {
                Err(Error::Missing(missing)) => missing,
                outcome => return outcome,
            };
            for &blob in &missing {
                // A blob that is missing again was evicted to make room for the others.
                if !fetched.insert(blob) {
                    let why = "the inputs do not fit in the worker's cache; raise its --max-size";
                    return Err(Error::Exhausted(why.into()));
                }
            }
            remote.fetch(missing).await?;
        }
    }

    async fn load(&self, digest: Digest) -> Result<ActionPlan, Error> {
        let trees = &self.context.trees;
        let action = read_action(&trees.cache, digest).await?;
        ActionPlan::load(trees, digest.hash.function(), action).await
    }

    fn take_sandbox(&mut self) -> Result<Sandbox, Error> {
        if let Some(sandbox) = self.sandbox.take().filter(Sandbox::is_current) {
            return Ok(sandbox);
        }
        Ok(Sandbox::start(&self.directory, &self.context.setup, self.context.cgroups.as_ref())?)
    }

    fn features_for(&self, plan: &ActionPlan) -> Features {
        let setting = self.context.setup.confinement.as_ref().and_then(|confinement| confinement.overlay);
        let wants_overlay = setting.unwrap_or(plan.inputs.disk_size() > MAX_TINY_TREE_BYTES);
        let available = self.context.features;
        Features { overlay: available.overlay && wants_overlay, proc: available.proc }
    }

    /// Puts the action's inputs where a command with these features starts from.
    async fn stage_inputs(
        &mut self,
        plan: &ActionPlan,
        features: Features,
        cancel: &CancellationToken,
    ) -> Result<(), Error> {
        let destination = self.directory.join(if features.overlay { layout::KEPT_INPUTS } else { layout::OWN_INPUTS });
        let old_tree = if features.overlay { self.kept_tree.take() } else { None };
        let staged = Stager::update(&self.context, cancel, &destination, old_tree.as_deref(), &plan.inputs).await;
        if staged.is_err() {
            // Half a tree is of no use, and may be what filled the disk.
            let _ = files::remove_tree(&destination);
        } else if features.overlay {
            self.kept_tree = Some(plan.inputs.clone());
        }
        staged
    }

    /// Stores the command's standard output and error, and its outputs in `tree`, and names them in `result`. Whatever
    /// fails, `result` names only blobs that are stored.
    async fn store_outputs(
        &self,
        plan: &ActionPlan,
        tree: Option<File>,
        cancel: &CancellationToken,
        result: &mut reapi::ActionResult,
    ) -> Result<(), Error> {
        let mut store = OutputStore::new(&self.context.trees.cache, plan.function, cancel);
        let mut filled = result.clone();
        filled.stdout_digest = Some(self.store_stream(&mut store, layout::STDOUT, "stdout").await?.to_wire());
        filled.stderr_digest = Some(self.store_stream(&mut store, layout::STDERR, "stderr").await?.to_wire());
        // After a wrong output, the streams and the outputs before it are still stored.
        let mut collected = Ok(());
        if let Some(directory) = tree {
            let root = OutputRoot { directory, path_for_command: self.input_root_for_command() };
            let mut collector = OutputCollector::new(&mut store, plan, cancel, self.context.setup.limits.disk);
            collected = collector.collect(&root, &mut filled).await;
        }
        let blobs = store.finish().await?;
        if let Some(remote) = &self.context.remote {
            cancel.run_until_cancelled(remote.upload(blobs)).await.ok_or(Error::Stopping)??;
        }
        *result = filled;
        collected
    }

    /// Stores standard output or error, whose file exists only if the command wrote any. `name` is for errors.
    async fn store_stream(&self, store: &mut OutputStore<'_>, path: &str, name: &str) -> Result<Digest, Error> {
        match File::open(self.directory.join(path)) {
            Ok(file) => store.put_file(file, name).await,
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(store.empty_blob()),
            Err(error) => Err(error.into()),
        }
    }

    /// The absolute path by which the command knew its input root.
    fn input_root_for_command(&self) -> PathBuf {
        match self.context.setup.confinement {
            Some(_) => layout::EXECROOT.into(),
            None => self.directory.join(layout::OWN_INPUTS),
        }
    }
}

fn sandbox_command(plan: &ActionPlan, features: Features, timeout: Duration) -> sandbox::Command {
    let variables = plan.command.environment_variables.iter();
    sandbox::Command {
        arguments: plan.command.arguments.clone(),
        environment: variables.map(|variable| (variable.name.clone(), variable.value.clone())).collect(),
        working_directory: plan.working_directory.clone(),
        directories: plan.output_parents(),
        timeout,
        features,
        own_input_bytes: if features.overlay { 0 } else { plan.inputs.disk_size() },
    }
}
