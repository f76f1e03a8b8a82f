//! Whether an upstream is in use: it is left alone while it is down or slow, and for good while it leads back to us.

use crate::base::retry::Backoff;
use crate::cache::Instance;
use crate::cache::remote::{Error, Remote};
use crate::proto::buildyard::UpstreamStatus;
use parking_lot::Mutex;
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

/// How often an upstream that is in use is probed. One that fails its probes is probed at least as often.
const PROBE_PERIOD: Duration = Duration::from_secs(2);
/// The shortest pause after a probe that has failed.
const MIN_PAUSE_WHILE_DOWN: Duration = Duration::from_millis(500);
/// The pauses after failures of an upstream that was in use. They grow while each failure follows soon after the last.
const FAILURE_BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(8));
/// After an upstream has been in use for this long, its earlier failures no longer count.
const STABLE_AFTER: Duration = Duration::from_secs(8);
/// The most ids that are taken from a chain of upstreams.
const MAX_CHAIN_LENGTH: usize = 16;

/// The id by which this daemon knows itself in a chain of upstreams.
static OWN_ID: LazyLock<String> = LazyLock::new(|| uuid::Uuid::new_v4().simple().to_string());

/// What an upstream is used for. Each role has a chain of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Cache,
    Executor,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cache => "cache",
            Self::Executor => "executor",
        }
    }
}

#[derive(Clone, PartialEq)]
enum LinkState {
    /// The first probe is still under way.
    Untried,
    Up,
    /// The upstream is not in use, for this reason.
    Down(String),
}

/// A server that can be probed. Tests put their own in the place of a [`Remote`].
pub trait Probe {
    /// Checks that the server answers. Returns the ids of the buildyards from there on, parted by commas.
    fn probe(&self, instance: &Instance, role: Role) -> impl Future<Output = Result<String, Error>> + Send;
}

impl Probe for Remote {
    fn probe(&self, instance: &Instance, role: Role) -> impl Future<Output = Result<String, Error>> + Send {
        Remote::probe(self, instance, role.name())
    }
}

/// An upstream server, and whether it is in use.
pub struct Link<Server = Remote> {
    pub remote: Server,
    role: Role,
    /// The server's address, without credentials.
    address: String,
    /// Which settings gave the credentials, in words for a message.
    credentials_source: String,
    /// How long the answer to a small question may take.
    pub timeout: Duration,
    state: watch::Sender<LinkState>,
    /// Notified when a call has taken the upstream out of use.
    call_failed: Notify,
    /// The ids of the buildyards behind this link, from the latest probe.
    chain: Mutex<String>,
    /// The instance to probe with: the last that a client has used, since the empty one need not exist there.
    probe_instance: Mutex<Instance>,
}

/// The answer to another daemon's probe: our own id, then those of the buildyards behind `link`.
pub fn chain<Server>(link: Option<&Link<Server>>) -> String {
    match link {
        Some(link) => format!("{},{}", *OWN_ID, link.chain.lock()),
        None => OWN_ID.clone(),
    }
}

impl<Server: Probe> Link<Server> {
    pub fn new(
        remote: Server,
        role: Role,
        address: String,
        credentials_source: String,
        timeout: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            remote,
            role,
            address,
            credentials_source,
            timeout,
            state: watch::Sender::new(LinkState::Untried),
            call_failed: Notify::new(),
            chain: Mutex::default(),
            probe_instance: Mutex::default(),
        })
    }

    /// Probes the upstream for ever, and so puts it into use and out of it.
    pub async fn keep_probing(self: Arc<Self>) {
        let mut backoff = FAILURE_BACKOFF;
        let mut pause = backoff.next_pause();
        loop {
            let began = Instant::now();
            match self.probe().await {
                Ok(()) => {
                    self.set_state(LinkState::Up);
                    self.watch_until_failure().await;
                    // An upstream that answers probes but nothing else must not hold up calls all the time.
                    if began.elapsed() > STABLE_AFTER {
                        backoff.reset();
                    }
                    pause = backoff.next_pause();
                }
                Err(why) => {
                    self.set_state(LinkState::Down(why));
                    pause = pause.clamp(MIN_PAUSE_WHILE_DOWN, PROBE_PERIOD);
                }
            }
            sleep(pause).await;
        }
    }

    /// Probes an upstream that is in use, until a call or a probe fails.
    async fn watch_until_failure(&self) {
        loop {
            let has_call_failed = timeout(PROBE_PERIOD, self.call_failed.notified()).await.is_ok();
            if has_call_failed {
                return;
            }
            if let Err(why) = self.probe().await {
                self.set_state(LinkState::Down(why));
                return;
            }
        }
    }

    /// Probes once. The error says why the upstream cannot be used.
    async fn probe(&self) -> Result<(), String> {
        let instance = self.probe_instance.lock().clone();
        // A probe gets twice the usual time, since a first one needs a connection too.
        match timeout(2 * self.timeout, self.remote.probe(&instance, self.role)).await {
            Ok(Ok(chain)) => self.take_chain(&chain),
            Ok(Err(error)) => Err(self.explain(&error)),
            Err(_) => Err(self.slowness_message()),
        }
    }

    /// Remembers the ids that a probe has brought, up to our own. If that is among them, the chain is a loop.
    fn take_chain(&self, chain: &str) -> Result<(), String> {
        let ids: Vec<_> = chain.split(',').filter(|id| id.len() == OWN_ID.len()).take(MAX_CHAIN_LENGTH).collect();
        let own_position = ids.iter().position(|id| *id == *OWN_ID);
        *self.chain.lock() = ids[..own_position.unwrap_or(ids.len())].join(",");
        if own_position.is_some() {
            return Err("its own upstreams lead back to this daemon, which is a loop".into());
        }
        Ok(())
    }

    /// Changes the state, and logs when the upstream goes out of use or comes back.
    fn set_state(&self, new: LinkState) {
        let old = self.state.send_replace(new.clone());
        match (old, new) {
            (LinkState::Down(_), LinkState::Up) => {
                tracing::info!(address = self.address, "the upstream {} is back", self.role.name());
            }
            (LinkState::Untried | LinkState::Up, LinkState::Down(why)) => {
                tracing::warn!("{}", self.not_in_use_message(&why));
            }
            _ => {}
        }
    }

    /// The error in words. Refused credentials come with the settings that gave them.
    pub fn explain(&self, error: &Error) -> String {
        match error {
            Error::Denied(_) => format!("{error}; {}", self.credentials_source),
            _ => error.to_string(),
        }
    }

    fn slowness_message(&self) -> String {
        format!("it is slow: there was no answer in {:?}, which is the setting upstream.timeout", self.timeout)
    }

    fn not_in_use_message(&self, why: &str) -> String {
        format!("the upstream {} {} is not in use: {why}", self.role.name(), self.address)
    }

    /// Leaves the upstream alone until it answers a probe again.
    fn take_out_of_use(&self, why: String) {
        if *self.state.borrow() == LinkState::Up {
            self.set_state(LinkState::Down(why));
            self.call_failed.notify_one();
        }
    }

    /// Notes that a call got no answer in time, which takes the upstream out of use.
    pub fn note_slowness(&self) {
        self.take_out_of_use(self.slowness_message());
    }

    /// Notes that a call has failed. That takes the upstream out of use, unless it concerns the one request alone.
    pub fn note_error(&self, error: &Error) {
        match error {
            Error::Down(_) | Error::Denied(_) => self.take_out_of_use(self.explain(error)),
            _ => tracing::debug!(%error, "a request to an upstream failed"),
        }
    }

    /// Whether the upstream is in use. It waits only for the very first probe. Later probes ask for `instance`.
    pub async fn is_up(&self, instance: &Instance) -> bool {
        self.probe_instance.lock().clone_from(instance);
        let mut states = self.state.subscribe();
        let known = states.wait_for(|state| *state != LinkState::Untried).await;
        known.is_ok_and(|state| *state == LinkState::Up)
    }

    /// Waits until the upstream is in use. The probes meanwhile ask for `instance`.
    pub async fn until_up(&self, instance: &Instance) {
        self.probe_instance.lock().clone_from(instance);
        // The wait cannot fail, since the sender is ours.
        let _ = self.state.subscribe().wait_for(|state| *state == LinkState::Up).await;
    }

    /// Why the upstream is not in use, if it is not.
    pub fn problem(&self) -> Option<String> {
        match &*self.state.borrow() {
            LinkState::Down(why) => Some(why.clone()),
            LinkState::Untried | LinkState::Up => None,
        }
    }

    /// The line for `status` while the upstream is not in use.
    pub fn warning(&self) -> Option<String> {
        self.problem().map(|why| self.not_in_use_message(&why))
    }
}

impl Link {
    pub fn status(&self) -> UpstreamStatus {
        UpstreamStatus {
            address: self.address.clone(),
            problem: self.problem().unwrap_or_default(),
            corrupt: self.remote.corrupt_count(),
            ..Default::default()
        }
    }
}
