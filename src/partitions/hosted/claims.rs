//! Claims, on the lease table. Only a request's lease expires. Those of its partitions are released once its failure
//! is in the log, so that nobody takes over from a request that still looks alive.

use super::{Partitions, entry};
use crate::base::retry::Backoff;
use crate::partitions::error::MAX_CLAIMS;
use crate::partitions::event::nanoseconds;
use crate::partitions::log::{self, CLAIM_TIMES, Claimant};
use crate::partitions::{Error, Graph, names};
use crate::proto::buildyard::PartitionClaim;
use crate::storage::leases::{Key, Subject};
use crate::storage::log::Ticket;
use hashbrown::HashMap;
use std::sync::Arc;
use std::time::Duration;
use uuid::Uuid;

/// The expiry of a partition's lease, some five centuries after the Unix epoch.
const NEVER: Duration = Duration::from_secs(u32::MAX as u64 * 4);
const RETRY_BACKOFF: Backoff = Backoff::constant(Duration::from_secs(1));

/// Which request holds which leases. Its lock is held while a claim is checked and used.
#[derive(Default)]
pub struct ClaimTable {
    requests: HashMap<RequestId, HeldLeases>,
    /// How many partitions all requests hold together.
    partition_count: usize,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct RequestId {
    graph: Graph,
    uuid: Uuid,
}

/// The keys of one request's leases.
struct HeldLeases {
    request_key: Key,
    partition_keys: HashMap<String, Key>,
}

impl ClaimTable {
    fn claim_count(&self) -> usize {
        self.requests.len() + self.partition_count
    }
}

impl RequestId {
    fn new(graph: &Graph, uuid: Uuid) -> Self {
        Self { graph: graph.clone(), uuid }
    }
}

fn request_subject(graph: &Graph, request: Uuid) -> Subject {
    Subject::Request(graph.as_str().into(), request.as_u128())
}

fn partition_subject(graph: &Graph, name: &str) -> Subject {
    Subject::Partition(graph.as_str().into(), name.into())
}

/// Waits until a change is durable, if there was one. Changes become durable in order, so the last stands for all.
async fn durable(last_change: Option<Ticket>) -> Result<(), Error> {
    if let Some(ticket) = last_change {
        ticket.outcome().await?;
    }
    Ok(())
}

impl Partitions {
    /// Fills the table from the leases that an earlier run of the daemon has left.
    pub(super) fn restore_claims(self: &Arc<Self>) {
        let mut table = self.claims.lock();
        let mut leases = self.leases.all();
        // Requests come first, so that each partition finds its holder.
        leases.sort_by_key(|(subject, _)| matches!(subject, Subject::Partition(..)));
        for (subject, lease) in leases {
            match &subject {
                Subject::Request(graph, uuid) => {
                    let request = RequestId { graph: Graph(graph.clone()), uuid: Uuid::from_u128(*uuid) };
                    self.add_request(&mut table, request, lease.key);
                }
                Subject::Partition(graph, name) => {
                    let holder =
                        RequestId { graph: Graph(graph.clone()), uuid: lease.holder.parse().unwrap_or_default() };
                    if let Some(held) = table.requests.get_mut(&holder) {
                        held.partition_keys.insert(name.clone(), lease.key);
                        table.partition_count += 1;
                    } else {
                        self.leases.release(&subject, lease.key);
                    }
                }
                _ => {}
            }
        }
    }

    /// Enters a request in the table, and starts the task that watches its lease.
    fn add_request(self: &Arc<Self>, table: &mut ClaimTable, request: RequestId, request_key: Key) {
        table.requests.insert(request.clone(), HeldLeases { request_key, partition_keys: HashMap::new() });
        self.supervisor.spawn("partition-claim", self.clone().watch_lease(request, request_key));
    }

    /// Waits for the end of a request's lease. If it has expired, this logs the failure and frees the partitions.
    async fn watch_lease(self: Arc<Self>, request: RequestId, key: Key) {
        let subject = request_subject(&request.graph, request.uuid);
        let mut backoff = RETRY_BACKOFF;
        loop {
            self.leases.ended(&subject, key).await;
            {
                // The lock waits for a call that has found the lease alive.
                let _table = self.claims.lock();
                let Some(lease) = self.leases.last(&subject).filter(|lease| lease.key == key) else {
                    // The request has released it.
                    return;
                };
                if lease.expiry > self.clock.now() {
                    continue;
                }
                // This ends the lease for good, even if the clock steps back.
                self.leases.revive(&subject, Duration::ZERO);
            }
            if self.log_expiry(&request).await.is_ok() {
                self.release_all(&mut self.claims.lock(), &request);
                return;
            }
            // The store shows its own failures.
            backoff.wait().await;
        }
    }

    async fn log_expiry(&self, request: &RequestId) -> Result<(), Error> {
        // The request's last append may still be on its way.
        self.store.barrier().outcome().await?;
        let replay = self.replay(&request.graph, request.uuid, None).await?;
        let events = replay.expiry_events(request.uuid, nanoseconds(self.clock.now()));
        for batch in log::batches(events) {
            self.store.append(entry(&request.graph, batch)).outcome().await?;
        }
        Ok(())
    }

    /// Releases a request and its partitions. Returns the last change.
    fn release_all(&self, table: &mut ClaimTable, request: &RequestId) -> Option<Ticket> {
        let held = table.requests.remove(request)?;
        table.partition_count -= held.partition_keys.len();
        for (name, &key) in &held.partition_keys {
            self.leases.release(&partition_subject(&request.graph, name), key);
        }
        self.leases.release(&request_subject(&request.graph, request.uuid), held.request_key)
    }

    /// Runs `work` while the claimant's claim is certain to hold.
    pub(super) fn with_claim<T>(
        &self,
        graph: &Graph,
        claimant: Claimant,
        work: impl FnOnce(&mut ClaimTable) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut table = self.claims.lock();
        match self.leases.current(&request_subject(graph, claimant.request)) {
            Some(lease) if lease.holder == claimant.key.to_string() => work(&mut table),
            Some(_) => Err(Error::Busy(claimant.request)),
            None => Err(Error::Expired(claimant.request)),
        }
    }

    /// When a claim ends that lasts for `duration` from now.
    fn expiry_after(&self, duration: Duration) -> Result<Duration, Error> {
        if !CLAIM_TIMES.contains(&duration) {
            let message = format!("a claim may last {:?} to {:?}", CLAIM_TIMES.start(), CLAIM_TIMES.end());
            return Err(Error::Invalid(message));
        }
        Ok(self.clock.now() + duration)
    }

    /// Claims a request. A claimant that has it already renews its claim.
    pub async fn begin(self: &Arc<Self>, graph: &Graph, claimant: Claimant, duration: Duration) -> Result<(), Error> {
        let expiry = self.expiry_after(duration)?;
        match self.acquire_if_new(graph, claimant, expiry)? {
            Some(ticket) => durable(Some(ticket)).await,
            None => self.renew(graph, claimant, duration).await,
        }
    }

    /// Takes the lease of a request. `None` if the table has the request already.
    fn acquire_if_new(
        self: &Arc<Self>,
        graph: &Graph,
        claimant: Claimant,
        expiry: Duration,
    ) -> Result<Option<Ticket>, Error> {
        let request = RequestId::new(graph, claimant.request);
        let mut table = self.claims.lock();
        if table.requests.contains_key(&request) {
            return Ok(None);
        }
        if table.claim_count() >= MAX_CLAIMS {
            return Err(Error::TooManyClaims);
        }
        let subject = request_subject(graph, claimant.request);
        let Some((key, ticket)) = self.leases.acquire(subject, &claimant.key.to_string(), expiry) else {
            return Err(Error::Busy(claimant.request));
        };
        self.add_request(&mut table, request, key);
        Ok(Some(ticket))
    }

    pub async fn renew(&self, graph: &Graph, claimant: Claimant, duration: Duration) -> Result<(), Error> {
        let expiry = self.expiry_after(duration)?;
        let request = claimant.request;
        let ticket = self.with_claim(graph, claimant, |table| {
            let held = table.requests.get(&RequestId::new(graph, request)).ok_or(Error::Expired(request))?;
            let renewal = self.leases.renew(&request_subject(graph, request), held.request_key, expiry);
            renewal.ok_or(Error::Expired(request))
        })?;
        durable(Some(ticket)).await
    }

    /// Claims all of `partitions`, or none. Returns the claims that are in the way.
    pub async fn claim(
        &self,
        graph: &Graph,
        claimant: Claimant,
        partitions: Vec<String>,
    ) -> Result<Vec<PartitionClaim>, Error> {
        names::partitions(&partitions)?;
        let request = RequestId::new(graph, claimant.request);
        let mut in_the_way = Vec::new();
        let last_change = self.with_claim(graph, claimant, |table| {
            in_the_way = self.claims_of_others(&request, &partitions);
            if in_the_way.is_empty() { self.acquire_partitions(table, &request, partitions) } else { Ok(None) }
        })?;
        durable(last_change).await?;
        Ok(in_the_way)
    }

    /// The claims that other requests than this have on any of `partitions`.
    fn claims_of_others(&self, request: &RequestId, partitions: &[String]) -> Vec<PartitionClaim> {
        let holder = request.uuid.to_string();
        let mut claims = Vec::new();
        for name in partitions {
            if let Some(lease) = self.leases.last(&partition_subject(&request.graph, name))
                && lease.holder != holder
            {
                claims.push(PartitionClaim { partition_ref: name.clone(), build_request_id: lease.holder });
            }
        }
        claims
    }

    /// Takes the leases of those of `partitions` that the request does not have yet. Returns the last change.
    fn acquire_partitions(
        &self,
        table: &mut ClaimTable,
        request: &RequestId,
        partitions: Vec<String>,
    ) -> Result<Option<Ticket>, Error> {
        if table.claim_count() + partitions.len() > MAX_CLAIMS {
            return Err(Error::TooManyClaims);
        }
        let held = table.requests.get_mut(request).ok_or(Error::Expired(request.uuid))?;
        let holder = request.uuid.to_string();
        let mut last_change = None;
        for name in partitions {
            if let Some((key, ticket)) = self.leases.acquire(partition_subject(&request.graph, &name), &holder, NEVER) {
                held.partition_keys.insert(name, key);
                table.partition_count += 1;
                last_change = Some(ticket);
            }
        }
        Ok(last_change)
    }

    /// Releases `partitions`. If there are none, it releases all that the request has, and the request itself.
    pub async fn release(&self, graph: &Graph, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error> {
        let request = RequestId::new(graph, claimant.request);
        let last_change = self.with_claim(graph, claimant, |table| {
            if partitions.is_empty() {
                return Ok(self.release_all(table, &request));
            }
            let held = table.requests.get_mut(&request).ok_or(Error::Expired(request.uuid))?;
            let mut last_change = None;
            for name in &partitions {
                if let Some(key) = held.partition_keys.remove(name) {
                    table.partition_count -= 1;
                    last_change = self.leases.release(&partition_subject(graph, name), key);
                }
            }
            Ok(last_change)
        })?;
        durable(last_change).await
    }

    /// All claims on the partitions of a graph.
    pub fn claims(&self, graph: &Graph) -> Vec<PartitionClaim> {
        let table = self.claims.lock();
        let mut claims = Vec::new();
        for (request, held) in table.requests.iter().filter(|(request, _)| request.graph == *graph) {
            for name in held.partition_keys.keys() {
                claims.push(PartitionClaim { partition_ref: name.clone(), build_request_id: request.uuid.to_string() });
            }
        }
        claims
    }
}
