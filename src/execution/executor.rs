//! Our client of another service's Execution API.

use super::scheduler::Execution;
use crate::base::connection::Connection;
use crate::cache::upstream::Link;
use crate::proto;
use crate::proto::longrunning::{CancelOperationRequest, Operation, operation, operations_client::OperationsClient};
use crate::proto::reapi::{self, execution_client::ExecutionClient};
use std::sync::Arc;
use tokio::sync::Semaphore;
use tonic::metadata::MetadataValue;
use tonic::{Request, Status, Streaming};

/// How many executions may have blobs on their way at once.
const MAX_TRANSFERS: usize = 16;
const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// The upstream executor.
pub struct Executor {
    pub link: Arc<Link>,
    connection: Connection,
    /// Each execution that is at the service holds one of these.
    pub(super) execution_permits: Arc<Semaphore>,
    /// Each execution holds one of these while its inputs or outputs are on their way.
    pub(super) transfer_permits: Semaphore,
}

/// How far one execution has come at the service, so that an outage repeats no more than it must.
#[derive(Default)]
pub struct RemoteOperation {
    /// The name that the service gave to the operation.
    pub name: Option<String>,
    pub response: Option<reapi::ExecuteResponse>,
    /// Whether the service has sent an update since this was last reset.
    pub has_news: bool,
    /// Whether the service was told to pass over its cache, because the action's result was purged.
    pub replaces_purged: bool,
}

/// A request that carries the metadata of the client who asked for the execution.
fn with_metadata<T>(message: T, execution: &Execution) -> Request<T> {
    let mut request = Request::new(message);
    let metadata = MetadataValue::from_bytes(&execution.order.metadata);
    request.metadata_mut().insert_bin(proto::REQUEST_METADATA_HEADER, metadata);
    request
}

impl Executor {
    /// At most `max_executions` are at the service at once.
    pub fn new(link: Arc<Link>, connection: Connection, max_executions: usize) -> Self {
        Self {
            link,
            connection,
            execution_permits: Arc::new(Semaphore::new(max_executions)),
            transfer_permits: Semaphore::new(MAX_TRANSFERS),
        }
    }

    fn client(&self) -> ExecutionClient<Connection> {
        ExecutionClient::new(self.connection.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// Starts an execution at the service. Returns once `remote` has its response.
    pub(super) async fn execute(
        &self,
        execution: &Execution,
        request: reapi::ExecuteRequest,
        remote: &mut RemoteOperation,
    ) -> Result<(), Status> {
        let updates = self.client().execute(with_metadata(request, execution)).await?;
        follow(updates.into_inner(), remote).await
    }

    /// Follows the operation `name` again. Returns once `remote` has its response.
    pub(super) async fn wait(
        &self,
        execution: &Execution,
        name: String,
        remote: &mut RemoteOperation,
    ) -> Result<(), Status> {
        let request = with_metadata(reapi::WaitExecutionRequest { name }, execution);
        let updates = self.client().wait_execution(request).await?;
        follow(updates.into_inner(), remote).await
    }

    pub(super) async fn cancel(&self, execution: &Execution, name: String) {
        let mut client = OperationsClient::new(self.connection.clone());
        let request = with_metadata(CancelOperationRequest { name }, execution);
        // Not every service has the call, and most stop by themselves when nobody waits.
        let _ = tokio::time::timeout(self.link.timeout, client.cancel_operation(request)).await;
    }
}

/// Notes each update in `remote`, and returns once that has the response.
async fn follow(mut updates: Streaming<Operation>, remote: &mut RemoteOperation) -> Result<(), Status> {
    while let Some(update) = updates.message().await? {
        remote.name = Some(update.name);
        remote.has_news = true;
        if update.done {
            remote.response = Some(response_of(update.result));
            return Ok(());
        }
    }
    Err(Status::unavailable("its stream ended before the execution did"))
}

/// The response in a finished operation. It is empty if there is none that can be read.
fn response_of(result: Option<operation::Result>) -> reapi::ExecuteResponse {
    match result {
        Some(operation::Result::Response(any)) => proto::decode_nested(any.value.into()).unwrap_or_default(),
        Some(operation::Result::Error(status)) => reapi::ExecuteResponse { status: Some(status), ..Default::default() },
        None => reapi::ExecuteResponse::default(),
    }
}
