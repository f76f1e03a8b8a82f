//! One request's use of the log: it keeps the request's claim, retries calls, and writes events in order.

use super::programs::Programs;
use crate::base::clock::Clock;
use crate::base::retry::{Backoff, retry};
use crate::partitions::log::{BuildEventLog, Claimant, LivePartitions};
use crate::partitions::{Error, Graph, event};
use crate::proto::buildyard::PartitionState;
use crate::proto::databuild::BuildRequestStatus;
use crate::proto::databuild::build_event::EventType;
use hashbrown::HashMap;
use std::cell::{Cell, RefCell};
use std::time::Duration;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

const RETRY_BACKOFF: Backoff = Backoff::constant(Duration::from_millis(200));
const RENEWALS_PER_LEASE: u32 = 5;

/// How a request is run.
pub struct Options<'a> {
    pub id: Uuid,
    pub graph: Graph,
    pub programs: Programs,
    /// How long the request's claim lasts without being renewed.
    pub lease: Duration,
    /// How many programs run at once.
    pub parallel: usize,
    /// Whether what jobs print is passed on.
    pub verbose: bool,
    pub clock: Clock,
    /// Cancels the request, and ends its programs.
    pub stop: CancellationToken,
    /// Takes lines of progress for the user.
    pub tell: &'a dyn Fn(&str),
}

/// A request that this process has claimed.
pub struct Session<'a> {
    pub log: &'a (dyn BuildEventLog + 'static),
    pub options: Options<'a>,
    pub claimant: Claimant,
    /// The partitions that the user has asked for.
    pub requested: Vec<String>,
    /// When the claim ends, by our own clock.
    claim_expiry: Cell<Instant>,
    /// The latest timestamp that we have written, or must come after.
    latest_timestamp: Cell<i64>,
    /// For each partition, the request that we have last logged a delegation to.
    delegations: RefCell<HashMap<String, String>>,
}

impl<'a> Session<'a> {
    /// Claims the request `options.id`.
    pub async fn begin(
        log: &'a (dyn BuildEventLog + 'static),
        options: Options<'a>,
        requested: Vec<String>,
    ) -> Result<Self, Error> {
        let claimant = Claimant { request: options.id, key: Uuid::new_v4() };
        // Counted from before the call, so that we never believe in a claim for longer than the log does.
        let claim_expiry = Instant::now() + options.lease;
        let Some(claimed) = options.stop.run_until_cancelled(log.begin(claimant, options.lease)).await else {
            return Err(Error::Cancelled);
        };
        claimed?;
        Ok(Self {
            log,
            options,
            claimant,
            requested,
            claim_expiry: Cell::new(claim_expiry),
            latest_timestamp: Cell::new(0),
            delegations: RefCell::default(),
        })
    }

    pub fn tell(&self, line: &str) {
        (self.options.tell)(line);
    }

    /// The time that a program gets between SIGTERM and SIGKILL.
    pub fn grace(&self) -> Duration {
        self.options.lease / 4
    }

    /// When a program that gets SIGTERM now must be killed. It may not outlive the claim.
    pub fn kill_deadline(&self) -> Instant {
        self.claim_expiry.get().min(Instant::now() + self.grace())
    }

    /// Renews the claim until that fails, and returns why. It gives up early enough for jobs to be ended before anyone
    /// else can have their partitions.
    pub async fn keep_claim(&self) -> Error {
        let lease = self.options.lease;
        loop {
            sleep(lease / RENEWALS_PER_LEASE).await;
            let renew = self.retry(async || {
                let sent_at = Instant::now();
                self.log.renew(self.claimant, lease).await?;
                Ok(sent_at)
            });
            match timeout_at(self.claim_expiry.get() - self.grace(), renew).await {
                Ok(Ok(sent_at)) => self.claim_expiry.set(sent_at + lease),
                Ok(Err(error)) => return error,
                Err(_) => return Error::Expired(self.claimant.request),
            }
        }
    }

    /// Repeats a call to the log after transient errors, for as long as the claim lasts.
    pub async fn retry<T>(&self, call: impl AsyncFn() -> Result<T, Error>) -> Result<T, Error> {
        let mut has_told = false;
        let should_retry = |error: &Error| {
            if error.is_transient() && !has_told {
                self.tell(&format!("cannot use the log, and will keep trying: {error}"));
                has_told = true;
            }
            error.is_transient()
        };
        tokio::select! {
            biased;
            outcome = retry(RETRY_BACKOFF, || call(), should_retry) => outcome,
            () = self.claim_expired() => Err(Error::Expired(self.claimant.request)),
        }
    }

    /// Waits for the end of the claim, which renewals put off meanwhile.
    async fn claim_expired(&self) {
        while Instant::now() < self.claim_expiry.get() {
            sleep_until(self.claim_expiry.get()).await;
        }
    }

    /// Those of `partitions` that are available.
    pub async fn live(&self, partitions: &[String]) -> Result<LivePartitions, Error> {
        self.retry(async || self.log.live(partitions).await).await
    }

    /// Gives all further events a later timestamp than this, whatever our clock says.
    pub fn come_after(&self, timestamp: i64) {
        self.latest_timestamp.set(self.latest_timestamp.get().max(timestamp));
    }

    fn next_timestamp(&self) -> i64 {
        let now = event::nanoseconds(self.options.clock.now());
        let timestamp = now.max(self.latest_timestamp.get().saturating_add(1));
        self.latest_timestamp.set(timestamp);
        timestamp
    }

    /// Logs events of this request, and returns the timestamp of the last.
    pub async fn append(&self, kinds: impl IntoIterator<Item = EventType>) -> Result<i64, Error> {
        let mut events = Vec::new();
        for kind in kinds {
            events.push(event::stamp(self.claimant.request, self.next_timestamp(), kind));
        }
        let last_timestamp = self.latest_timestamp.get();
        self.retry(async || self.log.append_all(events.clone(), Some(self.claimant)).await).await?;
        Ok(last_timestamp)
    }

    /// The event for a change of this request's status.
    pub fn status(&self, status: BuildRequestStatus, message: &str) -> EventType {
        event::of_request(status, &self.requested, message)
    }

    /// The events that leave `partition` to another request. There are none if the log has those already.
    pub fn delegate(&self, partition: &str, other_request: &str, message: &str) -> Vec<EventType> {
        let earlier = self.delegations.borrow_mut().insert(partition.into(), other_request.into());
        if earlier.as_deref() == Some(other_request) {
            return Vec::new();
        }
        event::delegation(partition, other_request, message).into()
    }

    /// Takes over the delegations that an earlier process has logged for this request.
    pub fn recall_delegations(&self, partitions: Vec<PartitionState>) {
        let delegated = partitions.into_iter().filter(|partition| !partition.delegated_to.is_empty());
        self.delegations
            .replace(delegated.map(|partition| (partition.partition_ref, partition.delegated_to)).collect());
    }
}
