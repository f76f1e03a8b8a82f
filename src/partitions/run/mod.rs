//! A request, from its claim to its final status.

mod attempt;
mod discover;
mod execute;
#[cfg(test)]
mod fuzz;
mod graph;
mod plan;
mod programs;

pub use graph::{Configs, JobGraph};
pub use programs::{LONGEST_OUTPUT, Programs};

use super::log::{BuildEventLog, Claimant};
use super::{Error, Graph, event};
use crate::base::clock::Clock;
use crate::base::text::quote;
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{BuildRequestStatus as Status, PartitionStatus};
use hashbrown::HashMap;
use std::cell::{Cell, RefCell};
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Options<'a> {
    pub id: Uuid,
    pub graph: Graph,
    pub programs: Programs,
    pub lease: Duration,
    pub parallel: usize,
    /// Whether what jobs print is passed on.
    pub verbose: bool,
    pub clock: Clock,
    pub stop: CancellationToken,
    /// Takes news for the user.
    pub tell: &'a dyn Fn(&str),
}

pub enum Order {
    Analyze { partitions: Vec<String>, force: bool },
    Build { partitions: Vec<String>, force: bool },
    Execute(JobGraph),
}

struct Request<'a> {
    log: &'a (dyn BuildEventLog + 'static),
    options: Options<'a>,
    claimant: Claimant,
    requested: Vec<String>,
    /// When the claim ends, by our own clock.
    until: Cell<Instant>,
    /// The latest timestamp that we have written, or must come after.
    latest: Cell<i64>,
    /// By partition, the request that we have last logged a delegation to.
    delegated: RefCell<HashMap<String, String>>,
}

/// Returns the plan, if that is all that was ordered.
pub async fn request(
    log: &(dyn BuildEventLog + 'static),
    options: Options<'_>,
    order: Order,
) -> Result<Option<JobGraph>, Error> {
    let requested = match &order {
        Order::Analyze { partitions, .. } | Order::Build { partitions, .. } => partitions.clone(),
        Order::Execute(graph) => event::names(&graph.outputs),
    };
    let (claimant, until) = (Claimant { request: options.id, key: Uuid::new_v4() }, Instant::now() + options.lease);
    options.stop.run_until_cancelled(log.begin(claimant, options.lease)).await.ok_or(Error::Cancelled)??;
    let request = Request {
        log,
        options,
        claimant,
        requested,
        until: until.into(),
        latest: 0.into(),
        delegated: RefCell::default(),
    };
    let lost = Cell::new(None);
    let keep = async {
        lost.set(Some(request.keep_claim().await));
        request.options.stop.cancel();
        std::future::pending::<()>().await
    };
    tokio::select! {
        outcome = request.run(order, &lost) => outcome,
        () = keep => Err(Error::Cancelled),
    }
}

/// A few of them, for a message.
fn some_of(names: &[String]) -> String {
    let shown = names.iter().take(3).map(|name| quote(name)).collect::<Vec<_>>().join(", ");
    if names.len() > 3 { format!("{shown} and {} more", names.len() - 3) } else { shown }
}

impl Request<'_> {
    /// From SIGTERM to SIGKILL.
    fn grace(&self) -> Duration {
        self.options.lease / 4
    }

    /// Returns why the claim is lost, early enough for jobs to be ended before anyone else can have their partitions.
    async fn keep_claim(&self) -> Error {
        loop {
            sleep(self.options.lease / 5).await;
            let sent = Cell::new(Instant::now());
            let renew = self.persist(async || {
                sent.set(Instant::now());
                self.log.renew(self.claimant, self.options.lease).await
            });
            match timeout_at(self.until.get() - self.grace(), renew).await {
                Ok(Ok(())) => self.until.set(sent.get() + self.options.lease),
                Ok(Err(error)) => return error,
                Err(_) => return Error::Expired(self.claimant.request),
            }
        }
    }

    /// Tries again for as long as the claim lasts.
    async fn persist<T>(&self, call: impl AsyncFn() -> Result<T, Error>) -> Result<T, Error> {
        let mut has_told = false;
        let trying = async {
            loop {
                match call().await {
                    Err(error) if error.is_transient() => {
                        if !std::mem::replace(&mut has_told, true) {
                            (self.options.tell)(&format!("cannot use the log, and will keep trying: {error}"));
                        }
                        sleep(RETRY_PAUSE).await;
                    }
                    outcome => return outcome,
                }
            }
        };
        let expiry = async {
            while Instant::now() < self.until.get() {
                tokio::time::sleep_until(self.until.get()).await;
            }
        };
        tokio::select! {
            biased;
            outcome = trying => outcome,
            () = expiry => Err(Error::Expired(self.claimant.request)),
        }
    }

    fn come_after(&self, timestamp: i64) {
        self.latest.set(self.latest.get().max(timestamp));
    }

    /// Returns the timestamp of the last.
    async fn log(&self, kinds: impl IntoIterator<Item = EventType>) -> Result<i64, Error> {
        let stamp = |kind| {
            self.latest.set(event::nanoseconds(self.options.clock.now()).max(self.latest.get().saturating_add(1)));
            event::stamp(self.claimant.request, self.latest.get(), kind)
        };
        let (events, last) = (kinds.into_iter().map(stamp).collect::<Vec<_>>(), self.latest.get());
        self.persist(async || self.log.append_all(events.clone(), Some(self.claimant)).await).await.map(|()| last)
    }

    /// The events for those of (partition, request) that the log does not have yet.
    fn delegate<'a>(&self, to: impl IntoIterator<Item = (&'a String, &'a String)>, why: &str) -> Vec<EventType> {
        let mut delegated = self.delegated.borrow_mut();
        let news = to
            .into_iter()
            .filter(|&(name, request)| delegated.insert(name.clone(), request.clone()).as_ref() != Some(request));
        news.flat_map(|(name, request)| event::delegation(name, request, why)).collect()
    }

    fn status(&self, status: Status, message: &str) -> EventType {
        event::of_request(status, &self.requested, message)
    }

    async fn run(&self, order: Order, lost: &Cell<Option<Error>>) -> Result<Option<JobGraph>, Error> {
        let id = self.claimant.request;
        let leave = || self.log.release(self.claimant, Vec::new());
        let earlier = self.persist(async || self.log.replay(id, None).await).await?;
        if earlier.has_ended {
            leave().await?;
            return Err(Error::Invalid(format!(
                "the request {id} has ended with {}; give a new id",
                earlier.state.status
            )));
        }
        self.come_after(earlier.state.last_timestamp);
        if earlier.is_empty() || !matches!(order, Order::Execute(_)) {
            let asked = self
                .requested
                .iter()
                .map(|name| event::of_partition(name, PartitionStatus::PartitionRequested, "", ""));
            self.log([self.status(Status::BuildRequestReceived, "")].into_iter().chain(asked)).await?;
        } else {
            let delegated = earlier.state.partitions.into_iter().filter(|it| !it.delegated_to.is_empty());
            self.delegated.replace(delegated.map(|it| (it.partition_ref, it.delegated_to)).collect());
        }
        let outcome = match order {
            Order::Analyze { force, .. } => self.plan(force).await.map(Some),
            Order::Build { force, .. } => async { self.execute(self.plan(force).await?).await }.await.map(|()| None),
            Order::Execute(graph) => self.execute(graph).await.map(|()| None),
        };
        // After any other error a job's end may be missing from the log. Whoever finds the claim expired adds it.
        let last = match (&outcome, lost.take()) {
            (_, Some(lost)) => return Err(lost),
            (Ok(Some(_)), _) => None,
            (Ok(None), _) => Some(self.status(Status::BuildRequestCompleted, "")),
            (Err(Error::Cancelled), _) => Some(self.status(Status::BuildRequestCancelled, "")),
            (Err(Error::Failed(why)), _) => Some(self.status(Status::BuildRequestFailed, why)),
            (Err(_), _) => return outcome,
        };
        let is_over = last.is_some();
        self.log(last).await?;
        match self.persist(async || leave().await).await {
            // A claim that is left behind would fail the request before it is executed.
            Err(error) if !is_over => Err(error),
            _ => outcome,
        }
    }
}
