//! The calls of those who want builds.

use super::build::{
    BuildState, CanaryPreference, CancelationReason, Ending, Id, Phase, Report, Request, Role, Verdict,
};
use super::reading::Build;
use super::tables::TextHash;
use super::writing::{Decision, EventOrder, NewLease};
use super::{Error, Queue, input};
use crate::access::Caller;
use crate::base::background::{blocking, to_the_end};
use crate::proto::buildyard as wire;
use std::sync::Arc;

/// For this long, a put with the same client_operation_id gets the same build.
const MAX_OPERATION_AGE_MS: u64 = 60_000;

/// A call that asks for a new build.
struct Creation {
    id: Id,
    caller: Arc<Caller>,
    put: wire::PutRequest,
    retry_of: Option<Id>,
    operation: Option<TextHash>,
}

/// Whether two readings of a build differ in more than a heartbeat.
fn has_changed(before: &wire::Build, after: &wire::Build) -> bool {
    let is_leased = |build: &wire::Build| build.lease_expiration_ts > 0;
    before.status != after.status
        || before.status_changed_ts != after.status_changed_ts
        || before.url != after.url
        || is_leased(before) != is_leased(after)
}

impl Queue {
    pub async fn put(self: &Arc<Self>, caller: &Arc<Caller>, request: wire::PutRequest) -> Result<wire::Build, Error> {
        self.create_once(caller, request, None).await
    }

    pub async fn retry(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        retry: wire::RetryRequest,
    ) -> Result<wire::Build, Error> {
        let Build { id, state, request, .. } = self.read(Id(retry.id)).await?;
        let put = wire::PutRequest {
            bucket: state.bucket,
            tags: request.tags,
            parameters_json: request.parameters,
            client_operation_id: retry.client_operation_id,
            lease_expiration_ts: retry.lease_expiration_ts,
            lease_duration_ms: retry.lease_duration_ms,
            canary_preference: request.canary_preference.map_or("", CanaryPreference::word).into(),
            experimental: request.is_experimental,
        };
        self.create_once(caller, put, Some(id)).await
    }

    /// Makes a build, unless the same operation has just made one.
    async fn create_once(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        put: wire::PutRequest,
        retry_of: Option<Id>,
    ) -> Result<wire::Build, Error> {
        let operation = input::operation(&caller.identity(), &put.client_operation_id)?;
        // The id is taken before any wait, so that the builds of a batch are in its order.
        let creation = Creation { id: self.next_id(), caller: caller.clone(), put, retry_of, operation };
        let lock = match operation {
            Some(operation) => Some(self.stripe(&operation).lock.clone().lock_owned().await),
            None => None,
        };
        let queue = self.clone();
        to_the_end(async move {
            let _lock = lock;
            if let Some(operation) = operation
                && let Some(earlier) = queue.recent_build_of(operation).await?
            {
                // Any later lease is someone else's.
                let has_first_lease = earlier.state.phase.key() == earlier.request.first_key;
                return Ok(if has_first_lease { queue.show_with_key(earlier) } else { queue.show(earlier) });
            }
            let build = queue.create(creation).await?;
            Ok(queue.show_with_key(build))
        })
        .await
    }

    fn next_id(&self) -> Id {
        let mut last_id = self.last_id.lock();
        let id = Id::next(self.now_ms(), *last_id);
        *last_id = Some(id);
        id
    }

    /// The build that an operation has made within [`MAX_OPERATION_AGE_MS`].
    async fn recent_build_of(self: &Arc<Self>, operation: TextHash) -> Result<Option<Build>, Error> {
        let queue = self.clone();
        let build = blocking(move || match queue.tables().build_of_operation(operation)? {
            Some(id) => queue.load(id),
            None => Ok(None),
        })
        .await?;
        Ok(build.filter(|build| self.now_ms() < build.state.created_ms + MAX_OPERATION_AGE_MS))
    }

    /// Checks the call, and stores its build. The caller must not drop this future.
    async fn create(self: &Arc<Self>, creation: Creation) -> Result<Build, Error> {
        let Creation { id, caller, put, retry_of, operation } = creation;
        input::bucket(&put.bucket)?;
        self.buckets.require(&caller, &put.bucket, Role::Scheduler)?;
        let now = self.clock.now();
        let expiry = input::expiry(put.lease_expiration_ts, put.lease_duration_ms, now)?;
        let request = Request {
            tags: input::tags(&[], put.tags)?,
            parameters: input::parameters(&put.parameters_json)?,
            created_by: caller.identity(),
            project: self.buckets.get(&put.bucket).map(|bucket| bucket.source.project.clone()).unwrap_or_default(),
            retry_of,
            canary_preference: CanaryPreference::parse(&put.canary_preference)?,
            is_experimental: put.experimental,
            operation,
            first_key: None,
        };
        let lease = expiry.map(|expiry| NewLease { holder: request.created_by.clone(), expiry });
        let state = BuildState::new(put.bucket, now.as_millis() as u64);
        let mut build = Build { id, state, lease: None, request, report: Report::default(), stored_phase: Phase::Free };
        self.store(&mut build, EventOrder::First, lease).await?;
        Ok(build)
    }

    pub async fn get(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::BuildRequest,
    ) -> Result<wire::Build, Error> {
        let build = self.read(Id(request.id)).await?;
        self.buckets.require(caller, &build.state.bucket, Role::Reader)?;
        Ok(self.show(build))
    }

    /// Returns the build once it differs from `last` in more than a heartbeat.
    pub async fn next_change(self: &Arc<Self>, caller: &Arc<Caller>, last: &wire::Build) -> Result<wire::Build, Error> {
        loop {
            let changed = self.stripe_of(Id(last.id)).changed.notified();
            let build = self.get(caller, wire::BuildRequest { id: last.id }).await?;
            if has_changed(last, &build) {
                return Ok(build);
            }
            self.until_stopped(changed).await?;
        }
    }

    pub async fn cancel(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::CancelRequest,
    ) -> Result<wire::Build, Error> {
        let caller = caller.clone();
        let decide = move |queue: &Self, build: &mut Build| {
            queue.buckets.require(&caller, &build.state.bucket, Role::Scheduler)?;
            let details = input::details(&request.result_details_json)?;
            match build.state.phase.ending().map(Ending::verdict) {
                Some(Verdict::Canceled) => return Ok(Decision::Nothing),
                Some(_) => return Err(Error::Completed(build.id.0)),
                None => {}
            }
            build.state.enter(Phase::Completed(Ending::Canceled(CancelationReason::Explicit)), queue.now_ms());
            build.report.details = details;
            Ok(Decision::Store)
        };
        let build = self.change(Id(request.id), decide).await?;
        Ok(self.show(build))
    }
}
