//! The calls of those who run builds.

use super::build::{Ending, FailureReason, Id, Phase, Role};
use super::reading::Build;
use super::writing::{Decision, NewLease};
use super::{Error, Queue, input};
use crate::access::Caller;
use crate::base::background::blocking;
use crate::proto::buildyard as wire;
use crate::storage::leases::Key;
use std::sync::Arc;

fn required_key(lease_key: Option<i64>) -> Result<i64, Error> {
    lease_key.ok_or_else(|| Error::Invalid("lease_key is not set".into()))
}

/// Checks that the build is unfinished and leased with the key that the caller gave, and returns that key.
fn require_lease(build: &Build, given_key: i64) -> Result<Key, Error> {
    if build.state.phase.is_over() {
        return Err(Error::Completed(build.id.0));
    }
    match build.state.phase.key() {
        Some(key) if i64::from(key.0) == given_key => Ok(key),
        _ => Err(Error::LeaseExpired(build.id.0)),
    }
}

/// A guard that keeps other takers from a build until it is leased, or has turned out not to be free.
struct Claim {
    queue: Arc<Queue>,
    id: Id,
}

impl Claim {
    /// Claims the oldest free build of these buckets that no other taker has claimed. It waits for the disk.
    fn oldest_free(queue: &Arc<Queue>, buckets: &[String]) -> Result<Option<Self>, Error> {
        let mut free_builds = queue.free_builds(buckets, Id::OLDEST);
        while let Some(build) = free_builds.next()? {
            if queue.claimed.lock().insert(build.id) {
                return Ok(Some(Self { queue: queue.clone(), id: build.id }));
            }
        }
        Ok(None)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.queue.claimed.lock().remove(&self.id);
        if self.queue.leases.current(&self.id.subject()).is_none() {
            self.queue.freed.notify_waiters();
        }
    }
}

impl Queue {
    /// Changes a build for a writer of its bucket. `decide` gets the build and the time in milliseconds.
    async fn change_as_writer(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        id: i64,
        decide: impl FnOnce(&mut Build, u64) -> Result<Decision, Error> + Send + 'static,
    ) -> Result<Build, Error> {
        let caller = caller.clone();
        self.change(Id(id), move |queue, build| {
            queue.buckets.require(&caller, &build.state.bucket, Role::Writer)?;
            decide(build, queue.now_ms())
        })
        .await
    }

    pub async fn lease(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::LeaseRequest,
    ) -> Result<wire::Build, Error> {
        let now = self.clock.now();
        let expiry = input::expiry(request.lease_expiration_ts, request.lease_duration_ms, now)?;
        let lease = NewLease { holder: caller.identity(), expiry: expiry.unwrap_or(now + input::DEFAULT_LEASE) };
        let decide = move |build: &mut Build, _now_ms| match build.state.phase {
            Phase::Free => Ok(Decision::Lease(lease)),
            _ => Err(Error::CannotLease(build.id.0)),
        };
        let build = self.change_as_writer(caller, request.id, decide).await?;
        Ok(self.show_with_key(build))
    }

    /// Waits for a free build in one of the buckets, and leases it.
    pub async fn take(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::TakeRequest,
    ) -> Result<wire::Build, Error> {
        input::expiry(None, request.lease_duration_ms, self.clock.now())?;
        loop {
            let freed = self.freed.notified();
            let buckets = self.open_buckets(caller, &request.bucket, Role::Writer)?;
            let queue = self.clone();
            let Some(claim) = blocking(move || Claim::oldest_free(&queue, &buckets)).await? else {
                self.until_stopped(freed).await?;
                continue;
            };
            let lease = wire::LeaseRequest {
                id: claim.id.0,
                lease_expiration_ts: None,
                lease_duration_ms: request.lease_duration_ms,
            };
            match self.lease(caller, lease).await {
                // Another call has changed the build meanwhile.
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
        input::url(&url)?;
        let given_key = required_key(lease_key)?;
        let decide = move |build: &mut Build, now_ms| {
            let key = require_lease(build, given_key)?;
            let before = build.state.clone();
            build.state.enter(Phase::Started(key), now_ms);
            build.state.url = url;
            build.state.is_canary = canary;
            Ok(if build.state == before { Decision::Nothing } else { Decision::Store })
        };
        let build = self.change_as_writer(caller, id, decide).await?;
        Ok(self.show(build))
    }

    /// Renews a lease. The key is all that it takes, so a caller who may not read the build is told only the expiry.
    pub async fn heartbeat(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::HeartbeatRequest,
    ) -> Result<wire::Build, Error> {
        let given_key = required_key(request.lease_key)?;
        let expiry = input::expiry(request.lease_expiration_ts, request.lease_duration_ms, self.clock.now())?;
        let expiry = expiry.ok_or_else(|| Error::Invalid("lease_expiration_ts is not set".into()))?;
        let decide = move |_: &Self, build: &mut Build| {
            let key = require_lease(build, given_key)?;
            Ok(Decision::Renew { key, expiry })
        };
        let build = self.show(self.change(Id(request.id), decide).await?);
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
        input::url(&url)?;
        let given_key = required_key(lease_key)?;
        let decide = move |build: &mut Build, now_ms| {
            let details = input::details(&result_details_json)?;
            let tags = input::tags(&build.request.tags, new_tags)?;
            let is_repeat = build.state.phase == Phase::Completed(ending)
                && build.report.details == details
                && (url.is_empty() || url == build.state.url);
            if is_repeat {
                return Ok(Decision::Nothing);
            }
            require_lease(build, given_key)?;
            build.state.enter(Phase::Completed(ending), now_ms);
            if !url.is_empty() {
                build.state.url = url;
            }
            build.report.details = details;
            build.report.tags = tags;
            Ok(Decision::Store)
        };
        let build = self.change_as_writer(caller, id, decide).await?;
        Ok(self.show(build))
    }

    /// Frees an unfinished build. If the request has a key, the build must be leased with it.
    pub async fn reset(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        request: wire::ResetRequest,
    ) -> Result<wire::Build, Error> {
        let decide = move |build: &mut Build, now_ms| {
            if let Some(given_key) = request.lease_key {
                require_lease(build, given_key)?;
            }
            if build.state.phase.is_over() {
                return Err(Error::Completed(build.id.0));
            }
            if build.state.phase == Phase::Free {
                return Ok(Decision::Nothing);
            }
            build.state.enter(Phase::Free, now_ms);
            Ok(Decision::Store)
        };
        let build = self.change_as_writer(caller, request.id, decide).await?;
        Ok(self.show(build))
    }
}
