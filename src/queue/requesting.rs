//! The calls of those who want builds.

use super::build::{CanaryPreference, CancelationReason, Ending, Id, Phase, Progress, Report, Request, Role, Verdict};
use super::reading::Build;
use super::writing::Step;
use super::{Error, Queue, input};
use crate::access::Caller;
use crate::base::background::{blocking, to_the_end};
use crate::proto::buildyard as wire;
use std::sync::Arc;

const OPERATION_LIFE_MS: u64 = 60_000;

impl Queue {
    pub async fn put(self: &Arc<Self>, caller: &Arc<Caller>, request: wire::PutRequest) -> Result<wire::Build, Error> {
        self.create(caller, request, None).await
    }

    pub async fn retry(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        retry: wire::RetryRequest,
    ) -> Result<wire::Build, Error> {
        let Build { id, progress, request, .. } = self.read(Id(retry.id)).await?;
        let put = wire::PutRequest {
            bucket: progress.bucket,
            tags: request.tags,
            parameters_json: request.parameters,
            client_operation_id: retry.client_operation_id,
            lease_expiration_ts: retry.lease_expiration_ts,
            lease_duration_ms: retry.lease_duration_ms,
            canary_preference: request.canary_preference.map_or("", CanaryPreference::word).into(),
            experimental: request.is_experimental,
        };
        self.create(caller, put, Some(id)).await
    }

    async fn create(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        put: wire::PutRequest,
        retry_of: Option<Id>,
    ) -> Result<wire::Build, Error> {
        let (queue, caller, identity) = (self.clone(), caller.clone(), caller.identity());
        let operation = input::operation(&identity, &put.client_operation_id)?;
        // Before any wait, so that the builds of a batch are in its order.
        let id = {
            let mut last = self.last_id.lock();
            let id = Id::next(self.now_ms(), *last);
            *last.insert(id)
        };
        let lock = match operation {
            Some(hash) => Some(self.stripe(&hash).lock.clone().lock_owned().await),
            None => None,
        };
        to_the_end(async move {
            let _lock = lock;
            if let Some(hash) = operation {
                let reader = queue.clone();
                let first =
                    blocking(move || reader.tables().build_of_operation(hash)?.map_or(Ok(None), |id| reader.load(id)))
                        .await?;
                if let Some(first) =
                    first.filter(|first| queue.now_ms() < first.progress.created_ms + OPERATION_LIFE_MS)
                {
                    // Any later lease is someone else's.
                    let with_key = first.progress.phase.key() == first.request.first_key;
                    return Ok(queue.show(first, with_key));
                }
            }
            input::bucket(&put.bucket)?;
            queue.buckets.require(&caller, &put.bucket, Role::Scheduler)?;
            let (now, now_ms) = (queue.clock.now(), queue.now_ms());
            let expiry = input::expiry(put.lease_expiration_ts, put.lease_duration_ms, now)?;
            let request = Request {
                tags: input::tags(&[], put.tags)?,
                parameters: input::parameters(&put.parameters_json)?,
                created_by: identity.clone(),
                project: queue.buckets.get(&put.bucket).map(|bucket| bucket.source.project.clone()).unwrap_or_default(),
                retry_of,
                canary_preference: CanaryPreference::parse(&put.canary_preference)?,
                is_experimental: put.experimental,
                operation,
                first_key: None,
            };
            let progress = Progress {
                bucket: put.bucket,
                phase: Phase::Free,
                url: String::new(),
                is_canary: false,
                created_ms: now_ms,
                started_ms: None,
                status_changed_ms: now_ms,
                updated_ms: now_ms,
            };
            let mut build =
                Build { id, progress, lease: None, request, report: Report::default(), stored_phase: Phase::Free };
            queue.store(&mut build, true, expiry.map(|expiry| (identity.as_str(), expiry))).await?;
            Ok(queue.show(build, true))
        })
        .await
    }

    pub async fn get(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::BuildRequest,
    ) -> Result<wire::Build, Error> {
        let build = self.read(Id(request.id)).await?;
        self.buckets.require(caller, &build.progress.bucket, Role::Reader)?;
        Ok(self.show(build, false))
    }

    /// Returns the build once it differs from `last` in more than a heartbeat.
    pub async fn next_change(self: &Arc<Self>, caller: &Arc<Caller>, last: &wire::Build) -> Result<wire::Build, Error> {
        let essence = |build: &wire::Build| {
            (build.status.clone(), build.status_changed_ts, build.url.clone(), build.lease_expiration_ts > 0)
        };
        loop {
            let changed = self.stripe(&last.id.to_be_bytes()).changed.notified();
            let build = self.get(caller, wire::BuildRequest { id: last.id }).await?;
            if essence(&build) != essence(last) {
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
        let cancel = move |queue: &Self, build: &mut Build| {
            queue.buckets.require(&caller, &build.progress.bucket, Role::Scheduler)?;
            let details = input::details(&request.result_details_json)?;
            match build.progress.phase.ending().map(Ending::verdict) {
                Some(Verdict::Canceled) => return Ok(Step::Nothing),
                Some(_) => return Err(Error::Completed(build.id.0)),
                None => build
                    .progress
                    .enter(Phase::Completed(Ending::Canceled(CancelationReason::Explicit)), queue.now_ms()),
            }
            build.report.details = details;
            Ok(Step::Store)
        };
        Ok(self.show(self.change(Id(request.id), cancel).await?, false))
    }
}
