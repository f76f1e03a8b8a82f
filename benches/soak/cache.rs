//! Actions whose outputs are three times what the cache holds, and the lookups that are timed.

use crate::support::client::Client;
use crate::support::data::{self, Rng, stand_in_action, stand_in_command};
use crate::support::proto::{ActionResult, Blob, Digest, OutputFile};
use crate::trial::Trial;
use anyhow::{Context, Result};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::Duration;
use tonic::Code;

pub const MAX_SIZE: usize = 1 << 30;
/// One action in this many has an output that gets a file of its own.
const LARGE_EVERY: usize = 200;
const LARGE_SIZE: usize = 2 << 20;
const ACTIONS: usize = 3 * MAX_SIZE / (3 * data::SMALL_MEAN + LARGE_SIZE / LARGE_EVERY);
const PERIOD: Duration = Duration::from_millis(10);
/// One turn in this many stores an action that is new for certain. The latest of those cannot have been evicted, since
/// less than a fifth of `MAX_SIZE` has been used since.
const NEW_EVERY: usize = 10;
const WATCHED: usize = 200;
/// The timed lookups keep this many results in use.
const HOT: usize = 200;

struct Entry {
    number: usize,
    action: Digest,
    outputs: Vec<Blob>,
    result: ActionResult,
}

impl Entry {
    fn new(label: &str, number: usize) -> Self {
        let mut rng = Rng::new(label, number);
        let mut sizes = [(); 3].map(|()| rng.small_size(data::SMALL_MAX)).to_vec();
        sizes.extend((number % LARGE_EVERY == 7).then_some(LARGE_SIZE));
        let outputs: Vec<_> = sizes.into_iter().map(|size| rng.blob(size)).collect();
        let file = |(n, blob): (usize, &Blob)| OutputFile { name: format!("out/{n}.o"), digest: blob.digest.clone() };
        let result = ActionResult { output_files: outputs.iter().enumerate().map(file).collect(), exit_code: 0 };
        Self { number, action: stand_in_action(&stand_in_command(), label, number).digest, outputs, result }
    }

    async fn store(&self, client: &Client) -> Result<()> {
        let (batched, streamed) = self.outputs.split_at(2);
        client.batch_write(self.number, batched).await?;
        for blob in streamed {
            client.write(self.number, blob).await?;
        }
        Ok(client.put_result(self.number, &self.action, &self.result).await?)
    }

    async fn is_hit(&self, client: &Client) -> Result<bool> {
        match client.get_result(self.number, &self.action, &self.result).await {
            Err(status) if status.code() == Code::NotFound => Ok(false),
            outcome => Ok(outcome.map(|()| true)?),
        }
    }

    /// Returns whether it was a hit, which promises its outputs.
    async fn fetch(&self, client: &Client) -> Result<bool> {
        let is_hit = self.is_hit(client).await?;
        for blob in self.outputs.iter().filter(|_| is_hit) {
            client.read(self.number, blob).await.context("reading an output of a hit")?;
        }
        Ok(is_hit)
    }

    async fn require_kept(&self, trial: &Trial, client: &Client) -> Result<()> {
        trial.require_cached(self.fetch(client).await?, &format!("the acknowledged result of {} is gone", self.action))
    }
}

fn connect(address: SocketAddr, label: &str) -> Client {
    Client::new(address, label, 0, 4 << 20)
}

/// Fills the cache, so that it evicts from the start.
pub async fn prepare(trial: &Trial) -> Result<()> {
    let client = connect(trial.address, "fill");
    for (label, count) in [(trial.label("cache"), ACTIONS / 3), (trial.label("hot"), HOT)] {
        let store = async |first| {
            for number in (first..count).step_by(8) {
                Entry::new(&label, number).store(&client).await?;
            }
            anyhow::Ok(())
        };
        futures_util::future::try_join_all((0..8).map(store)).await?;
    }
    Ok(())
}

pub async fn load(trial: &Trial) -> Result<String> {
    let (label, mut rng, mut watched) = (trial.label("cache"), trial.rng("picks"), VecDeque::<Entry>::new());
    let (mut turns, mut hits, mut written) = (0_usize, 0, 0);
    let outcome = trial.through_kills(async |life| {
        let (mut client, mut pace) = (connect(trial.address, &rng.uuid()), life.pace(PERIOD));
        watched.retain(|_| trial.spares_cache());
        for entry in &watched {
            entry.require_kept(trial, &client).await?;
        }
        while pace.turn().await? {
            turns += 1;
            if turns.is_multiple_of(1000) {
                client = connect(trial.address, &rng.uuid());
            }
            let is_new = turns.is_multiple_of(NEW_EVERY);
            let entry = Entry::new(&label, if is_new { ACTIONS + turns / NEW_EVERY } else { rng.below(ACTIONS) });
            if entry.fetch(&client).await? {
                hits += 1;
                continue;
            }
            entry.store(&client).await?;
            written += entry.outputs.iter().map(|blob| blob.data.len()).sum::<usize>();
            watched.extend(is_new.then_some(entry));
            if let Some(oldest) = (watched.len() > WATCHED).then(|| watched.pop_front()).flatten() {
                oldest.require_kept(trial, &client).await?;
            }
        }
        Ok(())
    });
    outcome.await?;
    Ok(format!(
        "{turns} actions, {hits} hits read back, {:.1} times max_size written",
        written as f64 / MAX_SIZE as f64
    ))
}

/// Adds each lookup's time to its minute. It counts from when the lookup was due, so a stall counts for all that it
/// holds up.
pub async fn timed_lookups(trial: &Trial, minutes: &Mutex<Vec<Vec<Duration>>>) -> Result<String> {
    // The second half are never stored.
    let entries: Vec<_> = (0..2 * HOT).map(|number| Entry::new(&trial.label("hot"), number)).collect();
    let mut turns = 0;
    let outcome = trial.through_kills(async |life| {
        let client = connect(trial.address, "timed");
        for entry in entries[..HOT].iter().filter(|_| !trial.spares_cache()) {
            entry.store(&client).await?;
        }
        let mut pace = life.pace(PERIOD);
        while let Some(due) = pace.next().await? {
            let entry = &entries[turns % entries.len()];
            let outcome = entry.is_hit(&client).await;
            let minute = (due - trial.began).as_secs() as usize / 60;
            minutes.lock().unwrap().get_mut(minute).into_iter().for_each(|times| times.push(due.elapsed()));
            trial.require_cached(
                outcome? == (entry.number < HOT),
                "a result in constant use is gone, or one never stored is there",
            )?;
            turns += 1;
        }
        Ok(())
    });
    outcome.await.map(|()| format!("{turns}, half of them hits"))
}
