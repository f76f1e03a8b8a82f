//! The calls of those who run builds.

use super::build::{Ending, FailureReason, Id, Phase, Role};
use super::reading::Build;
use super::writing::Step;
use super::{Error, Queue, input};
use crate::access::Caller;
use crate::base::background::blocking;
use crate::proto::buildyard as wire;
use crate::storage::leases::Key;
use std::sync::Arc;

fn given(key: Option<i64>) -> Result<i64, Error> {
    key.ok_or_else(|| Error::Invalid("lease_key is not set".into()))
}

/// The key of an unfinished build, if it is the one that was given.
fn held(build: &Build, key: i64) -> Result<Key, Error> {
    if build.progress.phase.is_over() {
        return Err(Error::Completed(build.id.0));
    }
    build.progress.phase.key().filter(|held| i64::from(held.0) == key).ok_or(Error::LeaseExpired(build.id.0))
}

/// Keeps other takers from a build until it is leased, or has turned out not to be free.
struct Claim(Arc<Queue>, Id);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.claimed.lock().remove(&self.1);
        if self.0.leases.current(&self.1.subject()).is_none() {
            self.0.free.notify_waiters();
        }
    }
}

impl Queue {
    /// Changes a build for a writer of its bucket.
    async fn write(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        id: i64,
        decide: impl FnOnce(&mut Build, u64) -> Result<Step, Error> + Send + 'static,
    ) -> Result<Build, Error> {
        let caller = caller.clone();
        self.change(Id(id), move |queue, build| {
            queue.buckets.require(&caller, &build.progress.bucket, Role::Writer)?;
            decide(build, queue.now_ms())
        })
        .await
    }

    pub async fn lease(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::LeaseRequest,
    ) -> Result<wire::Build, Error> {
        let (now, holder) = (self.clock.now(), caller.identity());
        let expiry = input::expiry(request.lease_expiration_ts, request.lease_duration_ms, now)?
            .unwrap_or(now + input::DEFAULT_LEASE);
        let lease = move |build: &mut Build, _| match build.progress.phase {
            Phase::Free => Ok(Step::Lease { holder, expiry }),
            _ => Err(Error::CannotLease(build.id.0)),
        };
        Ok(self.show(self.write(caller, request.id, lease).await?, true))
    }

    pub async fn take(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::TakeRequest,
    ) -> Result<wire::Build, Error> {
        input::expiry(None, request.lease_duration_ms, self.clock.now())?;
        loop {
            let (freed, queue) = (self.free.notified(), self.clone());
            let buckets = self.open_buckets(caller, &request.bucket, Role::Writer)?;
            let claim = move || {
                let mut free = queue.free_builds(&buckets, Id(i64::MAX));
                while let Some(build) = free.next()? {
                    if queue.claimed.lock().insert(build.id) {
                        return Ok::<_, Error>(Some(Claim(queue.clone(), build.id)));
                    }
                }
                Ok(None)
            };
            let Some(claim) = blocking(claim).await? else {
                self.until_stopped(freed).await?;
                continue;
            };
            let lease = wire::LeaseRequest {
                id: claim.1.0,
                lease_expiration_ts: None,
                lease_duration_ms: request.lease_duration_ms,
            };
            match self.lease(caller, lease).await {
                Err(Error::CannotLease(_) | Error::NotFound(_)) => {}
                outcome => return outcome,
            }
        }
    }

    pub async fn start(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::StartRequest,
    ) -> Result<wire::Build, Error> {
        let wire::StartRequest { id, lease_key, url, canary } = request;
        let key = input::url(&url).and(given(lease_key))?;
        let start = move |build: &mut Build, now_ms| {
            let (before, key) = (build.progress.clone(), held(build, key)?);
            build.progress.enter(Phase::Started(key), now_ms);
            (build.progress.url, build.progress.is_canary) = (url, canary);
            Ok(if build.progress == before { Step::Nothing } else { Step::Store })
        };
        Ok(self.show(self.write(caller, id, start).await?, false))
    }

    /// The key is all that it takes, so a caller who may not read the build is told only the expiry.
    pub async fn heartbeat(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::HeartbeatRequest,
    ) -> Result<wire::Build, Error> {
        let (key, expiry) = (
            given(request.lease_key)?,
            input::expiry(request.lease_expiration_ts, request.lease_duration_ms, self.clock.now())?,
        );
        let expiry = expiry.ok_or_else(|| Error::Invalid("lease_expiration_ts is not set".into()))?;
        let build =
            self.change(Id(request.id), move |_, build| Ok(Step::Renew { key: held(build, key)?, expiry })).await?;
        let build = self.show(build, false);
        if self.buckets.require(caller, &build.bucket, Role::Reader).is_ok() {
            return Ok(build);
        }
        let wire::Build { id, status, lease_expiration_ts, utcnow_ts, .. } = build;
        Ok(wire::Build { id, status, lease_expiration_ts, utcnow_ts, ..Default::default() })
    }

    pub async fn succeed(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::CompleteRequest,
    ) -> Result<wire::Build, Error> {
        self.complete(caller, request, Ending::Success).await
    }

    pub async fn fail(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::CompleteRequest,
    ) -> Result<wire::Build, Error> {
        let reason = FailureReason::parse(&request.failure_reason)?.unwrap_or(FailureReason::Build);
        self.complete(caller, request, Ending::Failure(reason)).await
    }

    async fn complete(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::CompleteRequest,
        ending: Ending,
    ) -> Result<wire::Build, Error> {
        let wire::CompleteRequest { id, lease_key, result_details_json, url, new_tags, .. } = request;
        let key = input::url(&url).and(given(lease_key))?;
        let complete = move |build: &mut Build, now_ms| {
            let details = input::details(&result_details_json)?;
            let (progress, tags) = (&build.progress, input::tags(&build.request.tags, new_tags)?);
            if progress.phase == Phase::Completed(ending)
                && build.report.details == details
                && (url.is_empty() || url == progress.url)
            {
                return Ok(Step::Nothing);
            }
            held(build, key)?;
            build.progress.enter(Phase::Completed(ending), now_ms);
            if !url.is_empty() {
                build.progress.url = url;
            }
            (build.report.details, build.report.tags) = (details, tags);
            Ok(Step::Store)
        };
        Ok(self.show(self.write(caller, id, complete).await?, false))
    }

    pub async fn reset(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::ResetRequest,
    ) -> Result<wire::Build, Error> {
        let reset = move |build: &mut Build, now_ms| {
            request.lease_key.map(|key| held(build, key)).transpose()?;
            match build.progress.phase {
                Phase::Free => return Ok(Step::Nothing),
                phase if phase.is_over() => return Err(Error::Completed(build.id.0)),
                _ => build.progress.enter(Phase::Free, now_ms),
            }
            Ok(Step::Store)
        };
        Ok(self.show(self.write(caller, request.id, reset).await?, false))
    }
}
