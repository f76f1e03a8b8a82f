//! One action: what it is and how it went, found by an execution's id or by its digest.
//!
//! Any blob of an action may have been evicted, so each part of the report can be absent by itself.

use super::directories::checked_digest;
use super::{
    ActionDefinition, ActionResources, ActionTiming, BlobTail, DirectoryEntry, DirectoryListing, DirectoryRef, Error,
    Insight, Paged, Window,
};
use crate::base::size::KIB;
use crate::cache::{ActionKey, Digest, DigestFunction, InspectedResult, Instance};
use crate::proto::longrunning::operation;
use crate::proto::{self, code_name, reapi};
use prost::Message;

const MAX_STREAM_BYTES: u64 = 64 * KIB;
const MAX_INPUTS: u64 = 100;
const MAX_OUTPUTS: u64 = 500;

/// All that is known of an action. Text that is unknown is empty.
pub struct ActionReport {
    pub digest: Option<Digest>,
    pub status: ActionStatus,
    /// The gRPC code and the message with which an execution ended, unless that code is OK.
    pub error: Option<String>,
    pub target: String,
    pub mnemonic: String,
    pub invocation_id: String,
    /// The caller who stored the result in the action cache.
    pub writer: String,
    pub definition: Option<ActionDefinition>,
    /// The first entries of the input root.
    pub inputs: Option<DirectoryListing>,
    pub result: Option<ResultReport>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ActionStatus {
    /// The execution is queued or running.
    Running,
    /// The execution was answered from a cache.
    Cached,
    Succeeded,
    Failed,
    /// The cache has the action but no result for it.
    NoResult,
}

impl ActionStatus {
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Cached => "cached",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::NoResult => "no result",
        }
    }

    fn of_result(result: &reapi::ActionResult) -> Self {
        if result.exit_code == 0 { Self::Succeeded } else { Self::Failed }
    }

    fn of_response(response: &reapi::ExecuteResponse) -> Self {
        let is_ok = response.status.as_ref().is_none_or(|status| status.code == 0);
        match &response.result {
            Some(_) if response.cached_result => Self::Cached,
            Some(result) if is_ok => Self::of_result(result),
            _ => Self::Failed,
        }
    }
}

/// What an ActionResult says.
pub struct ResultReport {
    pub exit_code: i32,
    pub timing: ActionTiming,
    pub resources: ActionResources,
    /// `None` if the action wrote nothing there.
    pub stderr: Option<OutputStream>,
    pub stdout: Option<OutputStream>,
    /// The first outputs.
    pub outputs: Paged<DirectoryEntry>,
}

/// What an action wrote to its standard output or standard error.
pub struct OutputStream {
    pub digest: Digest,
    /// `None` if the blob cannot be read.
    pub tail: Option<BlobTail>,
}

impl Insight {
    /// The action of an execution that is in flight or in the history.
    pub async fn executed_action(&self, execution_id: &str) -> Result<ActionReport, Error> {
        let history = &self.sources.history;
        let operation = match self.sources.executions.operation(execution_id) {
            Some(operation) => operation,
            None => history.operation(execution_id.into()).await?,
        };
        let logged = history.execution(execution_id.into()).await?;

        let encoded_metadata = operation.metadata.unwrap_or_default().value;
        let metadata = reapi::ExecuteOperationMetadata::decode(&encoded_metadata[..]).unwrap_or_default();
        let function = DigestFunction::from_wire(metadata.digest_function).ok().flatten();
        let digest = checked_digest(function, metadata.action_digest.as_ref());

        let mut report = match operation.result {
            Some(operation::Result::Response(encoded)) => {
                let response = reapi::ExecuteResponse::decode(&encoded.value[..]).unwrap_or_default();
                let status = ActionStatus::of_response(&response);
                let error = error_of(&response);
                ActionReport { error, ..self.action_report(digest, status, response.result.as_ref()).await }
            }
            _ => self.action_report(digest, ActionStatus::Running, None).await,
        };
        if let Some(execution) = logged {
            report.target = execution.work.target;
            report.mnemonic = execution.work.mnemonic;
            report.invocation_id = execution.invocation.id;
        }
        Ok(report)
    }

    /// The action that a person means by `[FUNCTION/]HASH/SIZE`, with the result that the action cache has for it now.
    /// The cache knows no action's target or mnemonic.
    pub async fn cached_action(&self, instance: &Instance, digest_text: &str) -> Result<ActionReport, Error> {
        for digest in Digest::readings(digest_text)? {
            let key = ActionKey { instance: instance.clone(), hash: digest.hash, size: Some(digest.size) };
            let InspectedResult { result, origin } = match self.sources.cache.inspect(&key).await {
                Ok(found) => found,
                Err(error) if error.is_absent() => continue,
                Err(error) => return Err(error.into()),
            };
            let report = self.action_report(Some(digest), ActionStatus::of_result(&result), Some(&result)).await;
            return Ok(ActionReport { writer: origin.writer, invocation_id: origin.invocation_id, ..report });
        }
        let Ok(digest) = self.find_blob(digest_text) else { return Err(Error::NoAction(digest_text.into())) };
        Ok(self.action_report(Some(digest), ActionStatus::NoResult, None).await)
    }

    /// A report with all that the cache's blobs tell. The caller adds who asked for the action.
    async fn action_report(
        &self,
        digest: Option<Digest>,
        status: ActionStatus,
        result: Option<&reapi::ActionResult>,
    ) -> ActionReport {
        let mut report = ActionReport {
            digest,
            status,
            error: None,
            target: String::new(),
            mnemonic: String::new(),
            invocation_id: String::new(),
            writer: String::new(),
            definition: None,
            inputs: None,
            result: None,
        };
        let function = digest.map(|digest| digest.hash.function());
        if let Some(action) = self.read_message::<reapi::Action>(digest).await {
            if let Some(command) = self.read_message(checked_digest(function, action.command_digest.as_ref())).await {
                report.definition = Some(ActionDefinition::new(&action, &command));
            }
            if let Some(root) = checked_digest(function, action.input_root_digest.as_ref()) {
                report.inputs = self.directory(&DirectoryRef::Blob(root), Window::first(MAX_INPUTS)).await.ok();
            }
        }
        if let Some(result) = result {
            report.result = Some(self.result_report(function, result).await);
        }
        report
    }

    async fn result_report(&self, function: Option<DigestFunction>, result: &reapi::ActionResult) -> ResultReport {
        let metadata = result.execution_metadata.clone().unwrap_or_default();
        ResultReport {
            exit_code: result.exit_code,
            timing: ActionTiming::new(&metadata),
            resources: ActionResources::new(&metadata),
            stderr: self.output_stream(checked_digest(function, result.stderr_digest.as_ref())).await,
            stdout: self.output_stream(checked_digest(function, result.stdout_digest.as_ref())).await,
            outputs: self.outputs(function, result, Window::first(MAX_OUTPUTS)),
        }
    }

    async fn output_stream(&self, digest: Option<Digest>) -> Option<OutputStream> {
        let digest = digest.filter(|digest| !digest.is_empty())?;
        let tail = self.blob_tail(self.sources.cache.sized(digest), MAX_STREAM_BYTES).await.ok();
        Some(OutputStream { digest, tail })
    }

    /// The message in a blob. `None` if it cannot be read or decoded.
    async fn read_message<M: Message + Default>(&self, digest: Option<Digest>) -> Option<M> {
        let (encoded, _memory) = self.sources.cache.read_message(&digest?).await.ok()?;
        proto::decode(encoded).ok()
    }
}

fn error_of(response: &reapi::ExecuteResponse) -> Option<String> {
    let status = response.status.as_ref().filter(|status| status.code != 0)?;
    Some(format!("{}: {}", code_name(status.code), status.message))
}
