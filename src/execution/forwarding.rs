//! Executions that go to another service. It is like a worker of any platform: they wait, are merged, priced and logged
//! here, and their outputs are in our cache before they are over.

use super::job::Execution;
use super::platform::Offer;
use super::{Error, Executions};
use crate::base::connection::Connection;
use crate::cache::Root;
use crate::cache::remote;
use crate::cache::upstream::Link;
use crate::proto;
use crate::proto::longrunning::{CancelOperationRequest, Operation, operation, operations_client::OperationsClient};
use crate::proto::reapi::{self, execution_client::ExecutionClient};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::metadata::MetadataValue;
use tonic::{Code, Request, Streaming};

/// Executions whose blobs are on their way at once.
const TRANSFERS: usize = 16;
const PAUSE: Duration = Duration::from_millis(500);

pub struct Executor {
    pub link: Arc<Link>,
    connection: Connection,
    turns: Arc<Semaphore>,
    transfers: Semaphore,
}

/// How far one execution has come there, so that an outage repeats no more than it must.
#[derive(Default)]
struct Progress {
    name: Option<String>,
    response: Option<reapi::ExecuteResponse>,
    has_heard: bool,
}

fn with_metadata<T>(message: T, execution: &Execution) -> Request<T> {
    let mut request = Request::new(message);
    request
        .metadata_mut()
        .insert_bin(proto::REQUEST_METADATA_HEADER, MetadataValue::from_bytes(&execution.order.metadata));
    request
}

impl Executor {
    /// `most` executions are there at once.
    pub fn new(link: Arc<Link>, connection: Connection, most: usize) -> Self {
        Self { link, connection, turns: Semaphore::new(most).into(), transfers: Semaphore::new(TRANSFERS) }
    }

    fn client(&self) -> ExecutionClient<Connection> {
        ExecutionClient::new(self.connection.clone()).max_decoding_message_size(64 << 20)
    }

    async fn cancel(&self, execution: &Execution, name: String) {
        let mut client = OperationsClient::new(self.connection.clone());
        // Not every service has the call, and most stop by themselves when nobody waits.
        let _ = timeout(
            self.link.patience,
            client.cancel_operation(with_metadata(CancelOperationRequest { name }, execution)),
        )
        .await;
    }
}

impl Executions {
    pub(super) async fn feed_upstream(self: Arc<Self>) {
        let Some(executor) = &self.executor else { return };
        loop {
            let (turn, cancel) = (executor.turns.clone().acquire_owned().await, self.stopping.child_token());
            let execution = self.take(&Offer::everything(), "upstream", &cancel).await;
            let executions = self.clone();
            self.tasks.spawn(async move {
                let (_turn, mut progress, Some(executor)) = (turn, Progress::default(), &executions.executor) else {
                    return;
                };
                match (
                    cancel.run_until_cancelled(executions.forward(executor, &execution, &mut progress)).await,
                    progress.name,
                ) {
                    (Some(outcome), _) => {
                        let failure = |error: Error| reapi::ExecuteResponse {
                            status: Some(error.to_status()),
                            ..Default::default()
                        };
                        executions.report(&mut executions.state.lock(), execution.id, outcome.unwrap_or_else(failure));
                    }
                    // After a restart we ask again, and the service may still be at it.
                    (None, Some(name)) if !executions.stopping.is_cancelled() => {
                        executor.cancel(&execution, name).await
                    }
                    (None, _) => {}
                }
            });
        }
    }

    /// It waits out an outage as it would wait for a worker.
    async fn forward(
        &self,
        executor: &Executor,
        execution: &Execution,
        progress: &mut Progress,
    ) -> Result<reapi::ExecuteResponse, Error> {
        let (link, wait, mut deadline) =
            (&executor.link, self.options.worker_wait, Instant::now() + self.options.worker_wait);
        let give_up =
            |why: String| Error::Unmet(format!("the upstream executor has been unusable for {wait:?}: {why}"));
        loop {
            if timeout_at(deadline, link.until_up(execution.instance())).await.is_err() {
                return Err(give_up(link.problem().unwrap_or_default()));
            }
            let error = match self.attempt(executor, execution, progress).await {
                Ok(outcome) => return outcome,
                Err(remote::Error::Own(error)) => return Err((&*error).into()),
                Err(error @ (remote::Error::Down(_) | remote::Error::Full(_))) => error,
                Err(error) => {
                    return Err(Error::Unmet(format!("the upstream executor fails it: {}", link.explain(&error))));
                }
            };
            if std::mem::take(&mut progress.has_heard) {
                deadline = Instant::now() + wait;
            } else if Instant::now() > deadline {
                return Err(give_up(error.to_string()));
            }
            sleep(PAUSE).await;
        }
    }

    /// The outer error is one of reaching the service.
    async fn attempt(
        &self,
        executor: &Executor,
        execution: &Execution,
        progress: &mut Progress,
    ) -> Result<Result<reapi::ExecuteResponse, Error>, remote::Error> {
        let (remote, instance) = (&executor.link.remote, execution.instance());
        if let (Some(name), None) = (progress.name.clone(), &progress.response) {
            let waiting = async {
                follow(
                    executor
                        .client()
                        .wait_execution(with_metadata(reapi::WaitExecutionRequest { name }, execution))
                        .await?
                        .into_inner(),
                    progress,
                )
                .await
            };
            match waiting.await {
                Err(status) if matches!(status.code(), Code::NotFound | Code::Unimplemented) => progress.name = None,
                outcome => outcome?,
            }
        }
        if progress.response.is_none() {
            let turn = executor.transfers.acquire().await;
            let inputs =
                self.cache.local().closure(vec![Root::Action { digest: execution.action, with_inputs: true }]).await?;
            if !inputs.missing.is_empty() {
                return Ok(Err(Error::Missing(inputs.missing)));
            }
            remote.upload_all(instance, &inputs.present).await?;
            drop((turn, inputs));
            let request = reapi::ExecuteRequest {
                instance_name: remote.instance(instance).as_str().into(),
                skip_cache_lookup: execution.skips_cache || self.cache.is_purged(&execution.key()).await,
                action_digest: Some(execution.action.to_wire()),
                execution_policy: (execution.order.priority != 0)
                    .then_some(reapi::ExecutionPolicy { priority: execution.order.priority }),
                digest_function: execution.action.hash.function().to_wire(),
                ..Default::default()
            };
            follow(executor.client().execute(with_metadata(request, execution)).await?.into_inner(), progress).await?;
        }
        let (response, _turn) = (progress.response.clone().unwrap_or_default(), executor.transfers.acquire().await);
        let outputs = response.result.as_ref().map(|result| Root::of_result(execution.action.hash.function(), result));
        let lacking = remote.fetch_closure(instance, &outputs.transpose()?.unwrap_or_default()).await?;
        Ok(match lacking.first() {
            Some(blob) => {
                Err(Error::Failed(format!("the upstream executor lacks the output {blob} of its own result")))
            }
            None if response.result.is_none() && response.status.as_ref().is_none_or(|status| status.code == 0) => {
                Err(Error::Failed("the upstream executor sent no result".into()))
            }
            None => Ok(response),
        })
    }
}

/// Returns once `progress` has the response.
async fn follow(mut updates: Streaming<Operation>, progress: &mut Progress) -> Result<(), tonic::Status> {
    while let Some(Operation { name, done, result, .. }) = updates.message().await? {
        (progress.name, progress.has_heard) = (Some(name), true);
        if done {
            progress.response = Some(match result {
                Some(operation::Result::Response(any)) => proto::decode_nested(any.value.into()).unwrap_or_default(),
                Some(operation::Result::Error(status)) => {
                    reapi::ExecuteResponse { status: Some(status), ..Default::default() }
                }
                None => Default::default(),
            });
            return Ok(());
        }
    }
    Err(tonic::Status::unavailable("its stream ended before the execution did"))
}
