//! Whether an upstream is in use: it is left alone while it is down or slow, and for good while it leads back to us.

use crate::cache::Instance;
use crate::cache::remote::{Error, Remote};
use crate::proto::buildyard::UpstreamStatus;
use parking_lot::Mutex;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

const PROBE_PERIOD: Duration = Duration::from_secs(2);
/// After a failure. It doubles with each one that follows soon.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
const MOST_CHAINED: usize = 16;

/// By which we know ourselves in a chain of upstreams.
static OWN_ID: LazyLock<String> = LazyLock::new(|| uuid::Uuid::new_v4().simple().to_string());

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Cache,
    Executor,
}

impl Role {
    pub fn name(self) -> &'static str {
        if self == Self::Cache { "cache" } else { "executor" }
    }
}

#[derive(Clone, PartialEq)]
enum State {
    Untried,
    Up,
    Down(String),
}

pub struct Link {
    pub remote: Remote,
    role: Role,
    /// Without credentials.
    address: String,
    /// The settings that gave them.
    credentials: String,
    /// For the answer to a small question.
    pub patience: Duration,
    state: watch::Sender<State>,
    failed: Notify,
    chain: Mutex<String>,
    /// The last that a client has used. The empty one need not exist there.
    instance: Mutex<Instance>,
}

/// The answer to another daemon's probe.
pub fn chain(link: Option<&Link>) -> String {
    link.map_or(OWN_ID.clone(), |link| format!("{},{}", *OWN_ID, link.chain.lock()))
}

impl Link {
    pub fn new(remote: Remote, role: Role, address: String, credentials: String, patience: Duration) -> Arc<Self> {
        let (state, failed) = (watch::Sender::new(State::Untried), Notify::new());
        Arc::new(Self {
            remote,
            role,
            address,
            credentials,
            patience,
            state,
            failed,
            chain: Mutex::default(),
            instance: Mutex::default(),
        })
    }

    pub async fn keep_probing(self: Arc<Self>) {
        let mut pause = FIRST_PAUSE;
        loop {
            let began = Instant::now();
            self.set(self.probe().await.map_or_else(State::Down, |()| State::Up));
            let was_up = *self.state.borrow() == State::Up;
            if was_up {
                while timeout(PROBE_PERIOD, self.failed.notified()).await.is_err()
                    && let Ok(()) = self.probe().await.map_err(|why| self.set(State::Down(why)))
                {}
            }
            // One that answers probes but nothing else must not hold up calls all the time.
            pause = match began.elapsed() {
                _ if !was_up => pause.max(FIRST_PAUSE * 2).min(PROBE_PERIOD),
                time if time > LONGEST_PAUSE => FIRST_PAUSE,
                _ => LONGEST_PAUSE.min(2 * pause),
            };
            sleep(pause).await;
        }
    }

    async fn probe(&self) -> Result<(), String> {
        let instance = self.instance.lock().clone();
        // A first one needs a connection too.
        let probed = timeout(2 * self.patience, self.remote.probe(&instance, self.role.name())).await;
        let chain = probed.map_err(|_| self.slowness())?.map_err(|error| self.explain(&error))?;
        let ids: Vec<_> = chain.split(',').filter(|id| id.len() == OWN_ID.len()).take(MOST_CHAINED).collect();
        let own_place = ids.iter().position(|id| *id == *OWN_ID);
        *self.chain.lock() = ids[..own_place.unwrap_or(ids.len())].join(",");
        own_place.map_or(Ok(()), |_| Err("its own upstreams lead back to this daemon, which is a loop".into()))
    }

    fn set(&self, state: State) {
        match (self.state.send_replace(state.clone()), state) {
            (State::Down(_), State::Up) => {
                tracing::info!(address = self.address, "the upstream {} is back", self.role.name())
            }
            (State::Untried | State::Up, State::Down(_)) => {
                self.warning().into_iter().for_each(|warning| tracing::warn!("{warning}"))
            }
            _ => {}
        }
    }

    pub fn explain(&self, error: &Error) -> String {
        if matches!(error, Error::Denied(_)) { format!("{error}; {}", self.credentials) } else { error.to_string() }
    }

    fn slowness(&self) -> String {
        format!("it is slow: there was no answer in {:?}, which is the setting upstream.timeout", self.patience)
    }

    fn give_up(&self, why: String) {
        if *self.state.borrow() == State::Up {
            self.set(State::Down(why));
            self.failed.notify_one();
        }
    }

    pub fn note_slowness(&self) {
        self.give_up(self.slowness());
    }

    /// What concerns one request alone changes nothing.
    pub fn note(&self, error: &Error) {
        match error {
            Error::Down(_) | Error::Denied(_) => self.give_up(self.explain(error)),
            _ => tracing::debug!(%error, "a request to an upstream failed"),
        }
    }

    /// It waits only for the very first probe.
    pub async fn is_up(&self, instance: &Instance) -> bool {
        self.instance.lock().clone_from(instance);
        self.state.subscribe().wait_for(|state| *state != State::Untried).await.is_ok_and(|state| *state == State::Up)
    }

    pub async fn until_up(&self, instance: &Instance) {
        self.instance.lock().clone_from(instance);
        let _ = self.state.subscribe().wait_for(|state| *state == State::Up).await;
    }

    pub fn problem(&self) -> Option<String> {
        if let State::Down(why) = &*self.state.borrow() { Some(why.clone()) } else { None }
    }

    pub fn warning(&self) -> Option<String> {
        self.problem().map(|why| format!("the upstream {} {} is not in use: {why}", self.role.name(), self.address))
    }

    pub fn status(&self) -> UpstreamStatus {
        let (address, problem) = (self.address.clone(), self.problem().unwrap_or_default());
        UpstreamStatus { address, problem, corrupt: self.remote.corrupt_count(), ..Default::default() }
    }
}
