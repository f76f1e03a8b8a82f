//! Our executor as a worker of another machine's daemon, by the Remote Workers API.
//!
//! This file keeps the session with the daemon, and `leases` turns a lease into an action and a response into a lease.

mod leases;

pub use super::runner::RemoteCache;

use super::inputs::InputTrees;
use super::runner::{self, Slots};
use super::scheduler::CAPACITY_CONFIG;
use crate::base::background::Supervisor;
use crate::base::clock::Clock;
use crate::base::retry::Backoff;
use crate::cache::Cache;
use crate::proto::bots::{self, BotSession, BotStatus, Lease, LeaseState, bots_client::BotsClient};
use crate::proto::reapi;
use hashbrown::HashMap;
use leases::MAX_BATCHED_RESULT_BYTES;
use prost::Message;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

/// The timeout of an update. The daemon answers well before this, even if it has no news.
const POLL_TIMEOUT: Duration = Duration::from_secs(60);
/// The timeout of the last update, with which the worker leaves.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(5);
const RECONNECT_BACKOFF: Backoff = Backoff::constant(Duration::from_millis(500));

pub struct Worker {
    cache: Arc<Cache>,
    remote: RemoteCache,
    slots: Arc<Slots>,
    /// What the worker says of itself, without its leases. The name is empty until the daemon has given one.
    session: BotSession,
    /// The leases that the worker holds, by their ids.
    leases: HashMap<String, LeaseWork>,
    tasks: Supervisor,
}

/// How far the worker has come with a lease.
enum LeaseWork {
    Running(CancellationToken),
    /// The completed lease, which is kept until the daemon has answered an update that brought it.
    Done(Box<Lease>),
}

struct FinishedAction {
    lease_id: String,
    response: reapi::ExecuteResponse,
}

fn describe(options: &runner::Options) -> bots::Worker {
    bots::Worker {
        devices: vec![bots::Device { handle: options.name.clone(), properties: Vec::new() }],
        properties: options.platform.to_worker_properties(),
        configs: vec![bots::worker::Config { key: CAPACITY_CONFIG.into(), value: options.slots.to_string() }],
    }
}

/// Whether the daemon refuses this worker, so that trying again is of no use.
fn is_refusal(status: &Status) -> bool {
    matches!(
        status.code(),
        Code::PermissionDenied | Code::Unauthenticated | Code::InvalidArgument | Code::Unimplemented
    )
}

impl Worker {
    /// Opens a worker whose actions run below `work`. The error says why none can.
    pub fn new(
        cache: Arc<Cache>,
        remote: RemoteCache,
        work: &Path,
        options: runner::Options,
        clock: Clock,
    ) -> Result<Self, String> {
        // The id is the same after a restart, which frees the old leases at once, and differs between a machine's workers.
        let bot_id = format!("{}-{:08x}", options.name, crc32fast::hash(work.as_os_str().as_encoded_bytes()));
        let session = BotSession {
            bot_id,
            status: BotStatus::Ok as i32,
            worker: Some(describe(&options)),
            version: env!("CARGO_PKG_VERSION").into(),
            ..Default::default()
        };
        let trees = Arc::new(InputTrees::new(cache.clone(), options.limits.disk));
        let slots = Arc::new(Slots::open(work, options, trees, Some(remote.clone()), clock)?);
        for warning in slots.warnings() {
            tracing::warn!("{warning}");
        }
        Ok(Self { cache, remote, slots, session, leases: HashMap::new(), tasks: Supervisor::default() })
    }

    /// Works until `stop`, or until the daemon refuses us.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), Status> {
        let (finished_sender, mut finished) = mpsc::unbounded_channel();
        let mut stop = std::pin::pin!(stop);
        let mut is_unreachable = false;
        let mut backoff = RECONNECT_BACKOFF;
        let outcome = loop {
            let sent = self.next_update();
            let reply = tokio::select! {
                () = &mut stop => break Ok(()),
                // This abandons the poll. Whatever its reply held is offered again.
                Some(action) = finished.recv() => {
                    self.keep_result(action);
                    continue;
                }
                reply = self.send(sent.clone(), POLL_TIMEOUT) => reply,
            };
            match reply {
                Ok(reply) => {
                    if is_unreachable || self.session.name.is_empty() {
                        tracing::info!(slots = self.slots.options().slots, sandbox = self.slots.describe(), "attached");
                    }
                    is_unreachable = false;
                    self.take_reply(&sent, reply, &finished_sender);
                }
                Err(status) if is_refusal(&status) => break Err(status),
                Err(status) => {
                    if !is_unreachable {
                        tracing::warn!(error = status.message(), "cannot reach the daemon; will keep trying");
                    }
                    is_unreachable = true;
                    backoff.wait().await;
                }
            }
        };
        self.leave().await;
        outcome
    }

    /// The session with all that the worker holds. A result that does not fit counts as still active, and goes next time.
    fn next_update(&self) -> BotSession {
        let mut session = self.session.clone();
        let mut result_bytes = 0;
        for (id, work) in &self.leases {
            if let LeaseWork::Done(lease) = work
                && (result_bytes == 0 || result_bytes + lease.encoded_len() <= MAX_BATCHED_RESULT_BYTES)
            {
                result_bytes += lease.encoded_len();
                session.leases.push(Lease::clone(lease));
            } else {
                session.leases.push(Lease { id: id.clone(), state: LeaseState::Active as i32, ..Default::default() });
            }
        }
        session
    }

    /// Sends the session to the daemon, and returns the reply.
    async fn send(&self, session: BotSession, timeout: Duration) -> Result<BotSession, Status> {
        match tokio::time::timeout(timeout, self.create_or_update(session, timeout)).await {
            Ok(reply) => reply,
            Err(_) => Err(Status::deadline_exceeded("it does not answer")),
        }
    }

    async fn create_or_update(&self, session: BotSession, timeout: Duration) -> Result<BotSession, Status> {
        let mut client = BotsClient::new(self.remote.connection.clone()).max_decoding_message_size(usize::MAX);
        let reply = if session.name.is_empty() {
            let parent = self.remote.instance.as_str().into();
            client.create_bot_session(bots::CreateBotSessionRequest { parent, bot_session: Some(session) }).await?
        } else {
            let name = session.name.clone();
            let mut request = tonic::Request::new(bots::UpdateBotSessionRequest { name, bot_session: Some(session) });
            request.set_timeout(timeout);
            client.update_bot_session(request).await?
        };
        Ok(reply.into_inner())
    }

    /// Keeps an action's response for the next update, unless its lease has been taken away.
    fn keep_result(&mut self, action: FinishedAction) {
        if let Some(work) = self.leases.get_mut(&action.lease_id) {
            *work = LeaseWork::Done(leases::completed(action.lease_id, action.response).into());
        }
    }

    /// Drops the leases of `sent` that the reply no longer has, and starts its new ones.
    fn take_reply(&mut self, sent: &BotSession, reply: BotSession, finished: &mpsc::UnboundedSender<FinishedAction>) {
        self.session.name = reply.name;
        for lease in &sent.leases {
            let is_held = reply.leases.iter().any(|held| held.id == lease.id && held.state() != LeaseState::Cancelled);
            if is_held {
                continue;
            }
            if let Some(LeaseWork::Running(cancel)) = self.leases.remove(&lease.id) {
                cancel.cancel();
            }
        }
        for lease in reply.leases {
            if lease.state() == LeaseState::Pending && !self.leases.contains_key(&lease.id) {
                self.start(lease, finished.clone());
            }
        }
    }

    fn start(&mut self, lease: Lease, finished: mpsc::UnboundedSender<FinishedAction>) {
        let lease_id = lease.id.clone();
        let cancel = CancellationToken::new();
        self.leases.insert(lease_id.clone(), LeaseWork::Running(cancel.clone()));
        let running = leases::execute(self.cache.clone(), self.slots.clone(), lease, cancel);
        self.tasks.spawn("leased-action", async move {
            let response = running.await;
            let _ = finished.send(FinishedAction { lease_id, response });
        });
    }

    /// Hands in the results that we have. The daemon gives the other actions to someone else.
    async fn leave(mut self) {
        for work in self.leases.values() {
            if let LeaseWork::Running(cancel) = work {
                cancel.cancel();
            }
        }
        self.leases.retain(|_, work| matches!(work, LeaseWork::Done(_)));
        self.session.set_status(BotStatus::BotTerminating);
        if !self.session.name.is_empty() {
            // If the daemon does not hear us, the leases expire.
            let _ = self.send(self.next_update(), LEAVE_TIMEOUT).await;
        }
        self.tasks.stop();
        self.slots.close().await;
    }
}
