//! A requester, and builders that compete for its builds.

use crate::queue_client::{BUCKET, Build, Client, MINUTE, Put, request};
use crate::trial::{Life, Trial, require};
use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};
use tonic::Code;

const BUILDERS: usize = 8;
const PERIOD: Duration = Duration::from_millis(100);
/// With it, most builders hold a lease at any moment.
const WORK: Duration = Duration::from_millis(500);
const LEASE: Duration = Duration::from_secs(10);
/// One lease in this many is left to run out.
const ABANDONED: usize = 50;

/// All that the clients have been told.
#[derive(Default)]
struct Ledger {
    /// When each put was first sent.
    stored: RefCell<HashMap<i64, Instant>>,
    unanswered: Cell<Option<Instant>>,
    /// The end of each build's last lease.
    expiries: RefCell<HashMap<i64, i64>>,
    leases: Cell<usize>,
    /// The details of each success.
    completed: RefCell<HashMap<i64, String>>,
}

impl Ledger {
    async fn put(&self, client: &Client) -> Result<()> {
        let (number, sent) = (self.stored.borrow().len(), self.unanswered.get().unwrap_or_else(Instant::now));
        self.unanswered.set(Some(sent));
        let id = client.put(Put { operation: number.to_string(), ..request(BUCKET, number) }).await?.id;
        self.unanswered.set(None);
        require(self.stored.borrow_mut().insert(id, sent).is_none(), || format!("two puts got the id {id}"))
    }

    async fn audit(&self, trial: &Trial, client: &Client) -> Result<()> {
        let completed = self.completed.borrow().clone();
        let found: HashMap<_, _> = client.all().await?.into_iter().map(|build| (build.id, build)).collect();
        let stored = self.stored.borrow();
        require(found.keys().all(|id| stored.contains_key(id)), || "there is a build that no put was told of".into())?;
        for id in stored.iter().filter(|(_, sent)| trial.keeps(**sent)).map(|(id, _)| id) {
            let is_intact = |build: &Build| completed.get(id).is_none_or(|details| *details == build.details);
            require(found.get(id).is_some_and(is_intact), || format!("build {id} or its outcome is lost"))?;
        }
        Ok(())
    }

    async fn request(&self, trial: &Trial, life: Life<'_>) -> Result<()> {
        let (client, mut pace) = (Client::new(trial.address), life.pace(PERIOD));
        self.put(&client).await?;
        self.audit(trial, &client).await?;
        while pace.turn().await? {
            self.put(&client).await?;
        }
        let ended = Instant::now();
        while self.completed.borrow().len() < self.stored.borrow().len() {
            ensure!(ended.elapsed() < MINUTE, "some builds never came to a builder");
            tokio::time::sleep(PERIOD).await;
        }
        self.audit(trial, &client).await
    }

    async fn take(&self, client: &Client) -> Result<Option<Build>> {
        let build = client.take(LEASE).await?;
        let earlier = self.expiries.borrow_mut().insert(build.id, build.expiry);
        let was_free = earlier.is_none_or(|end| end <= build.now) && !self.completed.borrow().contains_key(&build.id);
        require(was_free, || format!("build {} was leased twice", build.id))?;
        self.leases.update(|count| count + 1);
        Ok((!self.leases.get().is_multiple_of(ABANDONED)).then_some(build))
    }

    /// `held` outlives a kill. It has the lease, and whether the build was started.
    async fn build(&self, client: Client, held: &mut Option<(Build, bool)>) -> Result<()> {
        loop {
            let Some((build, is_started)) = held else {
                *held = self.take(&client).await?.map(|build| (build, false));
                continue;
            };
            let work = async {
                if !*is_started {
                    client.start(build).await?;
                    *is_started = true;
                    tokio::time::sleep(WORK).await;
                }
                client.succeed(build).await
            };
            match work.await {
                Ok(Build { id, details, .. }) => {
                    let is_first = self.completed.borrow_mut().insert(id, details).is_none();
                    require(is_first, || format!("build {id} succeeded twice"))?;
                }
                Err(status) if status.code() == Code::FailedPrecondition => {
                    let has_expired = SystemTime::UNIX_EPOCH.elapsed()?.as_millis() as i64 >= build.expiry;
                    require(has_expired, || format!("the lease of build {} did not last: {status}", build.id))?;
                }
                Err(status) => bail!(status),
            }
            *held = None;
        }
    }
}

pub async fn load(trial: &Trial) -> Result<String> {
    let (ledger, mut held) = (Ledger::default(), vec![None; BUILDERS]);
    let outcome = trial.through_kills(async |life| {
        let builders = try_join_all(held.iter_mut().map(|held| ledger.build(Client::new(trial.address), held)));
        tokio::select! {
            outcome = ledger.request(trial, life) => outcome,
            Err(error) = builders => Err(error),
        }
    });
    outcome.await?;
    Ok(format!("{} builds completed once each, in {} leases", ledger.completed.take().len(), ledger.leases.get()))
}
