//! Completed actions on their way out: by their ids, and as operations.

use super::event::{Event, Execution};
use super::invocation::instance_label;
use super::{Error, History};
use crate::base::text::quote;
use crate::proto::completedactionlogger::CompletedAction;
use crate::proto::longrunning::{Operation, operation};
use crate::proto::{self, reapi, wire};
use bytes::Bytes;
use prost::Message;
use std::sync::Arc;

/// The field numbers from a CompletedAction down to its ExecuteResponse.
const RESPONSE_PATH: [u32; 2] = [1, 3];
const MAX_ID_LENGTH: usize = 128;

/// The last segment of an execution's name: the record's uuid if that can be one, else a UUID made from it.
pub fn execution_id(uuid: &str) -> String {
    if uuid.len() <= MAX_ID_LENGTH && !uuid.contains(|character: char| character == '/' || character.is_control()) {
        return uuid.into();
    }
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&blake3::hash(uuid.as_bytes()).as_bytes()[..16]);
    uuid::Builder::from_custom_bytes(bytes).into_uuid().to_string()
}

pub fn execution_name(instance: &str, id: &str) -> String {
    if instance.is_empty() { format!("executions/{id}") } else { format!("{instance}/executions/{id}") }
}

impl History {
    /// The execution with this id. `None` unless it is over and in the log.
    pub async fn execution(self: &Arc<Self>, id: String) -> Result<Option<Box<Execution>>, Error> {
        self.ask(&self.queries, move |history| {
            let record = history.store.log.record_with_key(&execution_id(&id))?;
            match record.as_ref().and_then(Event::of) {
                Some(Event::Execution(execution)) => Ok(Some(execution)),
                _ => Ok(None),
            }
        })
        .await
    }

    /// A finished execution as an operation. `name` is `[INSTANCE/]executions/ID` or an id alone. Without an instance
    /// it is looked for in all.
    pub async fn operation(self: &Arc<Self>, name: String) -> Result<Operation, Error> {
        self.ask(&self.queries, move |history| {
            let operation = history.find_operation(&name)?;
            operation.ok_or_else(|| Error::NotFound(format!("the execution {}", quote(&name))))
        })
        .await
    }

    fn find_operation(&self, name: &str) -> Result<Option<Operation>, Error> {
        let (parent, id) = name.rsplit_once('/').unwrap_or(("executions", name));
        let (instance, list) = parent.rsplit_once('/').unwrap_or(("", parent));
        if list != "executions" {
            return Ok(None);
        }
        let log = &self.store.log;
        let Some(record) = log.record_with_key(&execution_id(id))? else { return Ok(None) };
        let Some(Event::Execution(execution)) = Event::of(&record) else { return Ok(None) };
        if !instance.is_empty() && instance_label(instance) != execution.invocation.instance {
            return Ok(None);
        }
        let Some(message) = log.attachment(&record)? else { return Ok(None) };
        let action = CompletedAction::decode(message.clone()).unwrap_or_else(|error| {
            record.report_attachment(error);
            CompletedAction::default()
        });
        let name = execution_name(&execution.invocation.instance, &execution.id);
        Ok(Some(finished_operation(name, action, &message)))
    }
}

/// The operation of `action`, whose response is copied from `message` with all the fields that we do not know.
fn finished_operation(name: String, action: CompletedAction, message: &Bytes) -> Operation {
    let response = wire::nested(message, &RESPONSE_PATH);
    let historical = action.historical_execute_response.unwrap_or_default();
    let metadata = reapi::ExecuteOperationMetadata {
        stage: reapi::execution_stage::Value::Completed as i32,
        digest_function: match (action.digest_function, &historical.action_digest) {
            (0, Some(digest)) => function_of_length(digest.hash.len()) as i32,
            (named, _) => named,
        },
        action_digest: historical.action_digest,
        partial_execution_metadata: historical
            .execute_response
            .and_then(|response| response.result?.execution_metadata),
    };
    Operation {
        name,
        metadata: Some(proto::any(proto::OPERATION_METADATA, metadata.encode_to_vec())),
        done: true,
        result: Some(operation::Result::Response(proto::any(proto::EXECUTE_RESPONSE, response))),
    }
}

/// The digest function whose hashes have this many hex digits. A record may come from a cluster with functions that
/// our cache lacks.
fn function_of_length(digits: usize) -> reapi::digest_function::Value {
    use reapi::digest_function::Value::*;
    match digits {
        32 => Md5,
        40 => Sha1,
        64 => Sha256,
        66 => Vso,
        96 => Sha384,
        128 => Sha512,
        _ => Unknown,
    }
}
