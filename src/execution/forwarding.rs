//! Executions that go to another service. That service is like a worker of any platform: the executions wait, are merged,
//! priced and logged here, and their outputs are in our cache before they are over.

use super::error::Error;
use super::executor::{Executor, RemoteOperation};
use super::platform::Offer;
use super::scheduler::Execution;
use super::service::Executions;
use crate::base::retry::Backoff;
use crate::cache::{Root, remote};
use crate::proto::reapi;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::Code;

const OUTAGE_BACKOFF: Backoff = Backoff::constant(Duration::from_millis(500));

/// Why one try at the service has failed.
enum TryError {
    /// A call to the service has failed, perhaps only for now.
    Remote(remote::Error),
    /// The execution itself has failed.
    Execution(Error),
}

impl<E: Into<remote::Error>> From<E> for TryError {
    fn from(error: E) -> Self {
        Self::Remote(error.into())
    }
}

impl Executions {
    /// Sends the next execution to the upstream executor whenever that may have one more.
    pub(super) async fn feed_upstream(self: Arc<Self>) {
        let Some(executor) = &self.executor else { return };
        loop {
            let permit = executor.execution_permits.clone().acquire_owned().await;
            let cancel = self.tasks.stopping().child_token();
            let execution = self.start_next(&Offer::everything(), "upstream", &cancel).await;
            let executions = self.clone();
            self.tasks.spawn_to_the_end("forwarded-execution", async move {
                executions.run_upstream(&execution, &cancel).await;
                drop(permit);
            });
        }
    }

    /// Makes one attempt at the upstream executor, and reports it to the scheduler unless it is cancelled.
    async fn run_upstream(self: &Arc<Self>, execution: &Execution, cancel: &CancellationToken) {
        let Some(executor) = &self.executor else { return };
        let mut operation = RemoteOperation::default();
        let outcome = cancel.run_until_cancelled(self.forward(executor, execution, &mut operation)).await;
        if let Some(outcome) = outcome {
            let response = outcome.unwrap_or_else(|error| error.to_response());
            self.scheduler.lock().report(execution.id, response, self);
            return;
        }
        // A shutdown cancels nothing there: after the restart we ask again, and the service may still be at it.
        if let Some(name) = operation.name
            && !self.is_stopping()
        {
            executor.cancel(execution, name).await;
        }
    }

    /// Has the service run the execution. An outage is waited out for as long as a worker would be waited for.
    async fn forward(
        &self,
        executor: &Executor,
        execution: &Execution,
        operation: &mut RemoteOperation,
    ) -> Result<reapi::ExecuteResponse, Error> {
        let link = &executor.link;
        let wait = self.options.worker_wait;
        let give_up =
            |why: String| Error::Unmet(format!("the upstream executor has been unusable for {wait:?}: {why}"));
        let mut deadline = Instant::now() + wait;
        let mut backoff = OUTAGE_BACKOFF;
        loop {
            if timeout_at(deadline, link.until_up(execution.instance())).await.is_err() {
                return Err(give_up(link.problem().unwrap_or_default()));
            }
            let transient_error = match self.try_forward(executor, execution, operation).await {
                Ok(response) if self.is_purged_meanwhile(execution, operation, &response).await => {
                    *operation = RemoteOperation::default();
                    continue;
                }
                Ok(response) => {
                    if operation.replaces_purged && is_new_cache_entry(execution, &response) {
                        self.cache.note_rerun(execution.key()).await;
                    }
                    return Ok(response);
                }
                Err(TryError::Execution(error)) => return Err(error),
                Err(TryError::Remote(remote::Error::Own(error))) => return Err(Error::from(&*error)),
                Err(TryError::Remote(error @ (remote::Error::Down(_) | remote::Error::Full(_)))) => error,
                Err(TryError::Remote(error)) => {
                    return Err(Error::Unmet(format!("the upstream executor fails it: {}", link.explain(&error))));
                }
            };
            if operation.has_news {
                // The service worked during this try, so the outage has only just begun.
                operation.has_news = false;
                deadline = Instant::now() + wait;
            } else if Instant::now() > deadline {
                return Err(give_up(transient_error.to_string()));
            }
            backoff.wait().await;
        }
    }

    /// Whether the service has answered from its cache with a result that was purged here after we had asked.
    async fn is_purged_meanwhile(
        &self,
        execution: &Execution,
        operation: &RemoteOperation,
        response: &reapi::ExecuteResponse,
    ) -> bool {
        response.cached_result && !operation.replaces_purged && self.cache.is_purged(&execution.key()).await
    }

    /// Takes the execution from wherever `operation` stands to its end.
    async fn try_forward(
        &self,
        executor: &Executor,
        execution: &Execution,
        operation: &mut RemoteOperation,
    ) -> Result<reapi::ExecuteResponse, TryError> {
        if operation.response.is_none()
            && let Some(name) = operation.name.clone()
        {
            match executor.wait(execution, name, operation).await {
                // The service has forgotten the operation, so it is asked anew.
                Err(status) if matches!(status.code(), Code::NotFound | Code::Unimplemented) => operation.name = None,
                outcome => outcome?,
            }
        }
        if operation.response.is_none() {
            self.upload_inputs(executor, execution).await?;
            operation.replaces_purged = self.cache.is_purged(&execution.key()).await;
            let request = upstream_request(executor, execution, operation);
            executor.execute(execution, request, operation).await?;
        }

        let response = operation.response.clone().unwrap_or_default();
        fetch_outputs(executor, execution, &response).await?;
        if response.result.is_none() && !has_error(&response) {
            return Err(TryError::Execution(Error::Failed("the upstream executor sent no result".into())));
        }
        Ok(response)
    }

    async fn upload_inputs(&self, executor: &Executor, execution: &Execution) -> Result<(), TryError> {
        let _permit = executor.transfer_permits.acquire().await;
        let action = Root::Action { digest: execution.action, with_inputs: true };
        let inputs = self.cache.local().closure(vec![action]).await?;
        if !inputs.missing.is_empty() {
            return Err(TryError::Execution(Error::Missing(inputs.missing)));
        }
        executor.link.remote.upload_all(execution.instance(), &inputs.present).await?;
        Ok(())
    }
}

fn upstream_request(executor: &Executor, execution: &Execution, operation: &RemoteOperation) -> reapi::ExecuteRequest {
    let priority = execution.order.priority;
    reapi::ExecuteRequest {
        instance_name: executor.link.remote.instance(execution.instance()).as_str().into(),
        skip_cache_lookup: execution.skips_cache || operation.replaces_purged,
        action_digest: Some(execution.action.to_wire()),
        execution_policy: (priority != 0).then_some(reapi::ExecutionPolicy { priority }),
        digest_function: execution.action.hash.function().to_wire(),
        ..Default::default()
    }
}

/// Whether the service has run the action and made a result that it will have put in its cache.
fn is_new_cache_entry(execution: &Execution, response: &reapi::ExecuteResponse) -> bool {
    let has_succeeded = !has_error(response) && response.result.as_ref().is_some_and(|result| result.exit_code == 0);
    has_succeeded && execution.order.is_cacheable && !response.cached_result
}

fn has_error(response: &reapi::ExecuteResponse) -> bool {
    response.status.as_ref().is_some_and(|status| status.code != 0)
}

/// Brings all blobs that the response's result names into our cache.
async fn fetch_outputs(
    executor: &Executor,
    execution: &Execution,
    response: &reapi::ExecuteResponse,
) -> Result<(), TryError> {
    let _permit = executor.transfer_permits.acquire().await;
    let outputs = match &response.result {
        Some(result) => Root::of_result(execution.action.hash.function(), result)?,
        None => Vec::new(),
    };
    let lacking = executor.link.remote.fetch_closure(execution.instance(), &outputs).await?;
    if let Some(blob) = lacking.first() {
        let why = format!("the upstream executor lacks the output {blob} of its own result");
        return Err(TryError::Execution(Error::Failed(why)));
    }
    Ok(())
}
