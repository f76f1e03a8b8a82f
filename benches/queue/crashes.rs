//! Competing builders, while the daemon is killed again and again.

use crate::client::{BUCKET, BUCKETS, Build, CLIENTS, Client, MINUTE, Put, request, settings};
use crate::support::report::Report;
use crate::support::server::{Daemon, Server};
use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};
use tonic::{Code, Status};

const KILLS: usize = 20;
const REQUESTERS: usize = 8;
/// Short, since a lease whose reply was lost has to run out.
const LEASE: Duration = Duration::from_secs(3);
const LONG_LEASE: Duration = Duration::from_secs(3600);
/// One lease in this many is left to run out.
const ABANDONED: usize = 100;

fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as i64)
}

/// All that the clients have been told.
struct Trial {
    count: usize,
    address: Cell<SocketAddr>,
    kills: Cell<usize>,
    stored: RefCell<HashSet<i64>>,
    leases: RefCell<Vec<Build>>,
    /// The details of each success.
    completed: RefCell<HashMap<i64, String>>,
    /// Leases that were used both before and after a kill.
    survivors: Cell<usize>,
}

impl Trial {
    /// Repeats a call that a kill has cut off.
    async fn persist<T>(
        &self,
        client: &mut Client,
        call: impl AsyncFn(&Client) -> Result<T, Status>,
    ) -> Result<T, Status> {
        loop {
            if client.address != self.address.get() {
                *client = Client::new(self.address.get());
            }
            let kills = self.kills.get();
            match call(client).await {
                Err(status) if status.code() != Code::FailedPrecondition && self.kills.get() != kills => {
                    *client = Client::new(self.address.get());
                }
                outcome => return outcome,
            }
        }
    }

    async fn request(&self, first: usize) -> Result<()> {
        let mut client = Client::new(self.address.get());
        for number in (first..self.count).step_by(REQUESTERS) {
            let put = Put { operation: number.to_string(), ..request(BUCKET, number) };
            let id = self.persist(&mut client, async |client| client.put(put.clone()).await).await?.id;
            ensure!(self.stored.borrow_mut().insert(id), "two puts got the id {id}");
        }
        Ok(())
    }

    async fn build(&self) -> Result<()> {
        let mut client = Client::new(self.address.get());
        loop {
            let held = self.persist(&mut client, async |client| client.take(LEASE).await).await?;
            let (id, kills) = (held.id, self.kills.get());
            self.leases.borrow_mut().push(held.clone());
            if self.leases.borrow().len().is_multiple_of(ABANDONED) {
                continue;
            }
            let outcome = match self.persist(&mut client, async |client| client.start(&held).await).await {
                Ok(()) => self.persist(&mut client, async |client| client.succeed(&held).await).await,
                Err(status) => Err(status),
            };
            match outcome {
                Ok(build) => {
                    ensure!(self.completed.borrow_mut().insert(id, build.details).is_none(), "{id} succeeded twice");
                    self.survivors.set(self.survivors.get() + usize::from(self.kills.get() != kills));
                }
                Err(status) if status.code() == Code::FailedPrecondition && now_ms() >= held.expiry => {}
                Err(status) => bail!("the lease of build {id} did not last: {status}"),
            }
        }
    }

    async fn await_completed(&self, wanted: usize) -> Result<()> {
        let mut progress = (0, Instant::now());
        loop {
            tokio::time::sleep(Duration::from_millis(1)).await;
            match self.completed.borrow().len() {
                done if done >= wanted => return Ok(()),
                done if done > progress.0 => progress = (done, Instant::now()),
                done => ensure!(progress.1.elapsed() < MINUTE, "no build came after {done} of {}", self.count),
            }
        }
    }

    /// Returns the last server, once every build is completed.
    async fn crash(&self, daemon: &Daemon, mut server: Server) -> Result<Server> {
        let put = Put { lease_ms: Some(LONG_LEASE.as_millis() as i64), ..request(BUCKETS[1], 0) };
        let held = Client::new(server.address).put(put).await?;
        for kill in 1..=KILLS {
            self.await_completed(self.count * kill / (KILLS + 1)).await?;
            drop(server);
            server = daemon.start()?;
            self.address.set(server.address);
            self.kills.set(kill);
            Client::new(server.address).heartbeat(&held, LONG_LEASE).await?;
        }
        self.await_completed(self.count).await.map(|()| server)
    }

    fn audit(self, builds: &[Build]) -> Result<()> {
        let (stored, completed, mut leases) = (self.stored.take(), self.completed.take(), self.leases.take());
        ensure!(builds.len() == self.count, "there are {} builds, not {}", builds.len(), self.count);
        for Build { id, result, details, .. } in builds {
            ensure!(stored.contains(id), "no put was answered with build {id}");
            ensure!(result == "SUCCESS" && completed.get(id) == Some(details), "build {id} lost its outcome");
        }
        leases.sort_by_key(|lease| (lease.id, lease.expiry));
        for (earlier, later) in leases.iter().zip(&leases[1..]).filter(|(one, other)| one.id == other.id) {
            ensure!(later.now >= earlier.expiry, "build {} was held by two at once", later.id);
        }
        Ok(())
    }
}

pub async fn run(binary: &Path, count: usize, report: &mut Report) -> Result<()> {
    let daemon = Daemon::new(binary, &settings())?;
    let server = daemon.start()?;
    let trial = Trial {
        count,
        address: Cell::new(server.address),
        kills: Cell::new(0),
        stored: RefCell::default(),
        leases: RefCell::default(),
        completed: RefCell::default(),
        survivors: Cell::new(0),
    };
    let requesters = try_join_all((0..REQUESTERS).map(|first| trial.request(first)));
    let server = tokio::select! {
        outcome = async { tokio::try_join!(requesters, trial.crash(&daemon, server)) } => outcome?.1,
        Err(error) = try_join_all((0..CLIENTS).map(|_| trial.build())) => return Err(error),
    };
    let (leases, survivors) = (trial.leases.borrow().len(), trial.survivors.get());
    trial.audit(&Client::new(server.address).all().await?)?;
    report.figure(&format!("builds completed once each, through {KILLS} kills"), count as f64, "", None);
    report.figure("leases, of which none overlapped", leases as f64, "", None);
    report.figure("leases that were used across a kill", survivors as f64, "", None);
    Ok(())
}
