//! Claims, on the lease table. Only a request's lease expires. Those of its partitions are released once its failure
//! is in the log, so that nobody takes over from a request that still looks alive.

use super::{Partitions, entry};
use crate::partitions::error::MOST_CLAIMS;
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

const NEVER: Duration = Duration::from_secs(u32::MAX as u64 * 4);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Table {
    requests: HashMap<(Graph, Uuid), Held>,
    partitions: usize,
}

pub struct Held {
    key: Key,
    partitions: HashMap<String, Key>,
}

fn of_request(graph: &Graph, request: Uuid) -> Subject {
    Subject::Request(graph.as_str().into(), request.as_u128())
}

fn of_partition(graph: &Graph, name: &str) -> Subject {
    Subject::Partition(graph.as_str().into(), name.into())
}

fn checked(time: Duration) -> Result<Duration, Error> {
    let wrong = || Error::Invalid(format!("a claim may last {:?} to {:?}", CLAIM_TIMES.start(), CLAIM_TIMES.end()));
    CLAIM_TIMES.contains(&time).then_some(time).ok_or_else(wrong)
}

/// Changes become durable in order, so the last stands for all.
async fn durable(last: Option<Ticket>) -> Result<(), Error> {
    match last {
        Some(ticket) => Ok(ticket.outcome().await.map(drop)?),
        None => Ok(()),
    }
}

impl Partitions {
    pub(super) fn take_up_claims(self: &Arc<Self>) {
        let (mut table, mut leases) = (self.claims.lock(), self.leases.all());
        leases.sort_by_key(|(subject, _)| matches!(subject, Subject::Partition(..)));
        for (subject, lease) in leases {
            match &subject {
                Subject::Request(graph, id) => {
                    self.watch(&mut table, Graph(graph.clone()), Uuid::from_u128(*id), lease.key)
                }
                Subject::Partition(graph, name) => {
                    match table.requests.get_mut(&(Graph(graph.clone()), lease.holder.parse().unwrap_or_default())) {
                        Some(held) => {
                            held.partitions.insert(name.clone(), lease.key);
                            table.partitions += 1;
                        }
                        None => drop(self.leases.release(&subject, lease.key)),
                    }
                }
                _ => {}
            }
        }
    }

    /// Enters a request in the table, and logs its failure should its lease expire.
    fn watch(self: &Arc<Self>, table: &mut Table, graph: Graph, request: Uuid, key: Key) {
        table.requests.insert((graph.clone(), request), Held { key, partitions: HashMap::new() });
        let this = self.clone();
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(async move {
            let subject = of_request(&graph, request);
            loop {
                this.leases.ended(&subject, key).await;
                {
                    // Ended for good, even if the clock steps back. The lock waits for a call that found it alive.
                    let _table = this.claims.lock();
                    match this.leases.last(&subject).filter(|lease| lease.key == key) {
                        None => return,
                        Some(lease) if lease.expiry > this.clock.now() => continue,
                        Some(_) => this.leases.revive(&subject, Duration::ZERO),
                    };
                }
                match this.log_death(&graph, request).await {
                    Ok(()) => return drop(this.release_all(&mut this.claims.lock(), &graph, request)),
                    // The store shows its own failures.
                    Err(_) => tokio::time::sleep(RETRY_PAUSE).await,
                }
            }
        }));
    }

    async fn log_death(&self, graph: &Graph, request: Uuid) -> Result<(), Error> {
        // Its last append may still be on its way.
        self.store.barrier().outcome().await?;
        let replay = self.read(graph, move |reader| log::replay(request, None, |query| reader.events(query))).await?;
        for batch in log::batches(replay.obituary(request, nanoseconds(self.clock.now()))) {
            self.store.append(entry(graph, batch)).outcome().await?;
        }
        Ok(())
    }

    fn release_all(&self, table: &mut Table, graph: &Graph, request: Uuid) -> Option<Ticket> {
        let held = table.requests.remove(&(graph.clone(), request))?;
        table.partitions -= held.partitions.len();
        held.partitions.iter().for_each(|(name, &key)| drop(self.leases.release(&of_partition(graph, name), key)));
        self.leases.release(&of_request(graph, request), held.key)
    }

    /// Runs `work` while the claim is certain to hold.
    pub(super) fn with_claim<T>(
        &self,
        graph: &Graph,
        Claimant { request, key }: Claimant,
        work: impl FnOnce(&mut Table) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut table = self.claims.lock();
        match self.leases.current(&of_request(graph, request)) {
            Some(lease) if lease.holder == key.to_string() => work(&mut table),
            Some(_) => Err(Error::Busy(request)),
            None => Err(Error::Expired(request)),
        }
    }

    pub async fn begin(self: &Arc<Self>, graph: &Graph, claimant: Claimant, time: Duration) -> Result<(), Error> {
        let (expiry, request) = (self.clock.now() + checked(time)?, claimant.request);
        let ticket = {
            let mut table = self.claims.lock();
            if table.requests.contains_key(&(graph.clone(), request)) {
                None
            } else if table.requests.len() + table.partitions >= MOST_CLAIMS {
                return Err(Error::TooManyClaims);
            } else {
                let acquired = self.leases.acquire(of_request(graph, request), &claimant.key.to_string(), expiry);
                let (key, ticket) = acquired.ok_or(Error::Busy(request))?;
                self.watch(&mut table, graph.clone(), request, key);
                Some(ticket)
            }
        };
        if ticket.is_none() { self.renew(graph, claimant, time).await } else { durable(ticket).await }
    }

    pub async fn renew(&self, graph: &Graph, claimant: Claimant, time: Duration) -> Result<(), Error> {
        let (expiry, request) = (self.clock.now() + checked(time)?, claimant.request);
        let ticket = self.with_claim(graph, claimant, |table| {
            let held = table.requests.get(&(graph.clone(), request));
            held.and_then(|held| self.leases.renew(&of_request(graph, request), held.key, expiry))
                .ok_or(Error::Expired(request))
        })?;
        durable(Some(ticket)).await
    }

    /// All or none. Returns the claims that are in the way.
    pub async fn claim(
        &self,
        graph: &Graph,
        claimant: Claimant,
        partitions: Vec<String>,
    ) -> Result<Vec<PartitionClaim>, Error> {
        names::partitions(&partitions)?;
        let holder = claimant.request.to_string();
        let (others, ticket) = self.with_claim(graph, claimant, |table| {
            let other = |name: &String| {
                let lease = self.leases.last(&of_partition(graph, name)).filter(|lease| lease.holder != holder)?;
                Some(PartitionClaim { partition_ref: name.clone(), build_request_id: lease.holder })
            };
            let others: Vec<_> = partitions.iter().filter_map(other).collect();
            if !others.is_empty() {
                return Ok((others, None));
            }
            if table.requests.len() + table.partitions + partitions.len() > MOST_CLAIMS {
                return Err(Error::TooManyClaims);
            }
            let held =
                table.requests.get_mut(&(graph.clone(), claimant.request)).ok_or(Error::Expired(claimant.request))?;
            let mut last = None;
            for name in partitions {
                if let Some((key, ticket)) = self.leases.acquire(of_partition(graph, &name), &holder, NEVER) {
                    held.partitions.insert(name, key);
                    (table.partitions, last) = (table.partitions + 1, Some(ticket));
                }
            }
            Ok((others, last))
        })?;
        durable(ticket).await.map(|()| others)
    }

    /// With no partitions, all that the request has and the request itself.
    pub async fn release(&self, graph: &Graph, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error> {
        let ticket = self.with_claim(graph, claimant, |table| {
            if partitions.is_empty() {
                return Ok(self.release_all(table, graph, claimant.request));
            }
            let held =
                table.requests.get_mut(&(graph.clone(), claimant.request)).ok_or(Error::Expired(claimant.request))?;
            let mut last = None;
            for (name, key) in partitions.iter().filter_map(|name| held.partitions.remove_entry(name)) {
                (table.partitions, last) =
                    (table.partitions - 1, self.leases.release(&of_partition(graph, &name), key));
            }
            Ok(last)
        })?;
        durable(ticket).await
    }

    pub fn claims(&self, graph: &Graph) -> Vec<PartitionClaim> {
        let table = self.claims.lock();
        let held = table.requests.iter().filter(|((of, _), _)| of == graph);
        held.flat_map(|((_, request), held)| {
            let claim =
                |name: &String| PartitionClaim { partition_ref: name.clone(), build_request_id: request.to_string() };
            held.partitions.keys().map(claim)
        })
        .collect()
    }
}
