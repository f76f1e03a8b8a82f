//! Our executor as a worker of another machine's daemon, by the Remote Workers API.

pub use super::runner::RemoteCache;

use super::bots::{CAPACITY, TIMEOUT_MS};
use super::inputs::Trees;
use super::runner::{self, Slots};
use super::{Error, Platform};
use crate::base::clock::Clock;
use crate::cache::{Cache, Digest, Encoding, Incoming};
use crate::proto::bots::{self, BotSession, BotStatus, Lease, LeaseState, bots_client::BotsClient};
use crate::proto::{self, reapi};
use hashbrown::HashMap;
use prost::Message;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

/// The daemon answers a poll well before this.
const POLL_DEADLINE: Duration = Duration::from_secs(60);
const FAREWELL_DEADLINE: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Results in one update, beyond the first. The daemon takes messages of 16 MiB.
const RESULT_BYTES: usize = 4 << 20;

pub struct Worker {
    cache: Arc<Cache>,
    remote: RemoteCache,
    slots: Arc<Slots>,
    /// Its name is empty until the daemon has given one. It has no leases.
    session: BotSession,
    tasks: HashMap<String, Task>,
}

enum Task {
    Running(CancellationToken),
    /// Kept until the daemon has answered an update that brought it.
    Done(Box<Lease>),
}

type Finished = mpsc::UnboundedSender<(String, reapi::ExecuteResponse)>;

fn describe(options: &runner::Options) -> bots::Worker {
    let property = |(key, value): (&str, &str)| bots::worker::Property { key: key.into(), value: value.into() };
    bots::Worker {
        devices: vec![bots::Device { handle: options.name.clone(), properties: Vec::new() }],
        properties: options.platform.properties().map(property).collect(),
        configs: vec![bots::worker::Config { key: CAPACITY.into(), value: options.slots.to_string() }],
    }
}

fn completed(id: String, mut response: reapi::ExecuteResponse) -> Lease {
    if response.encoded_len() > 3 * RESULT_BYTES {
        let error = Error::Exhausted("the result lists too many outputs to be sent; make them one directory".into());
        response = reapi::ExecuteResponse { status: Some(error.to_status()), ..Default::default() };
    }
    let result = response.result.map(|result| proto::any(proto::ACTION_RESULT, result.encode_to_vec()));
    Lease {
        id,
        state: LeaseState::Completed as i32,
        status: Some(response.status.unwrap_or_default()),
        result,
        ..Default::default()
    }
}

impl Worker {
    /// Actions run below `work`. The error says why none can.
    pub fn new(
        cache: Arc<Cache>,
        remote: RemoteCache,
        work: &Path,
        options: runner::Options,
        clock: Clock,
    ) -> Result<Self, String> {
        let session = BotSession {
            // The same after a restart, which frees the old leases at once, and different for each worker of a machine.
            bot_id: format!("{}-{:08x}", options.name, crc32fast::hash(work.as_os_str().as_encoded_bytes())),
            status: BotStatus::Ok as i32,
            worker: Some(describe(&options)),
            version: env!("CARGO_PKG_VERSION").into(),
            ..Default::default()
        };
        let trees = Arc::new(Trees::new(cache.clone(), options.limits.disk));
        let slots = Arc::new(Slots::open(work, options, trees, Some(remote.clone()), clock)?);
        slots.lacks.iter().for_each(|lack| tracing::warn!("{lack}"));
        Ok(Self { cache, remote, slots, session, tasks: HashMap::new() })
    }

    /// Works until `stop`, or until the daemon refuses us.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), Status> {
        let ((finished, mut results), mut stop, mut is_away) = (mpsc::unbounded_channel(), std::pin::pin!(stop), false);
        let outcome = loop {
            let sent = self.update();
            tokio::select! {
                () = &mut stop => break Ok(()),
                // This abandons the poll. Whatever its reply held is offered again.
                Some((id, response)) = results.recv() => self.keep_result(id, response),
                reply = self.call(sent.clone(), POLL_DEADLINE) => match reply {
                    Ok(reply) => {
                        if std::mem::take(&mut is_away) || self.session.name.is_empty() {
                            tracing::info!(slots = self.slots.options().slots, sandbox = self.slots.describe(), "attached");
                        }
                        self.take_reply(&sent, reply, &finished);
                    }
                    Err(status) if is_final(&status) => break Err(status),
                    Err(status) => {
                        if !std::mem::replace(&mut is_away, true) {
                            tracing::warn!(error = status.message(), "cannot reach the daemon; will keep trying");
                        }
                        tokio::time::sleep(RETRY_PAUSE).await;
                    }
                },
            }
        };
        self.leave().await;
        outcome
    }

    fn update(&self) -> BotSession {
        let (mut session, mut bytes) = (self.session.clone(), 0);
        for (id, task) in &self.tasks {
            session.leases.push(match task {
                Task::Done(lease) if bytes == 0 || bytes + lease.encoded_len() <= RESULT_BYTES => {
                    bytes += lease.encoded_len();
                    (**lease).clone()
                }
                _ => Lease { id: id.clone(), state: LeaseState::Active as i32, ..Default::default() },
            });
        }
        session
    }

    async fn call(&self, session: BotSession, deadline: Duration) -> Result<BotSession, Status> {
        let mut client = BotsClient::new(self.remote.connection.clone()).max_decoding_message_size(usize::MAX);
        let (name, bot_session) = (session.name.clone(), Some(session));
        let call = async {
            if name.is_empty() {
                let parent = self.remote.instance.as_str().into();
                return client.create_bot_session(bots::CreateBotSessionRequest { parent, bot_session }).await;
            }
            let mut request = tonic::Request::new(bots::UpdateBotSessionRequest { name, bot_session });
            request.set_timeout(deadline);
            client.update_bot_session(request).await
        };
        let reply =
            tokio::time::timeout(deadline, call).await.map_err(|_| Status::deadline_exceeded("it does not answer"))?;
        reply.map(tonic::Response::into_inner)
    }

    fn keep_result(&mut self, id: String, response: reapi::ExecuteResponse) {
        if let Some(task) = self.tasks.get_mut(&id) {
            *task = Task::Done(completed(id, response).into());
        }
    }

    fn take_reply(&mut self, sent: &BotSession, reply: BotSession, finished: &Finished) {
        self.session.name = reply.name;
        let is_held =
            |id: &str| reply.leases.iter().any(|lease| lease.id == id && lease.state() != LeaseState::Cancelled);
        for lease in sent.leases.iter().filter(|lease| !is_held(&lease.id)) {
            if let Some(Task::Running(cancel)) = self.tasks.remove(&lease.id) {
                cancel.cancel();
            }
        }
        for lease in reply.leases.into_iter().filter(|lease| lease.state() == LeaseState::Pending) {
            self.tasks.entry(lease.id.clone()).or_insert_with(|| {
                let (cancel, finished) = (CancellationToken::new(), finished.clone());
                let (id, running) =
                    (lease.id.clone(), execute(self.cache.clone(), self.slots.clone(), lease, cancel.clone()));
                tokio::spawn(async move { drop(finished.send((id, running.await))) });
                Task::Running(cancel)
            });
        }
    }

    /// Hands in the results that we have. The daemon gives the other actions to someone else.
    async fn leave(mut self) {
        for (_, task) in self.tasks.extract_if(|_, task| matches!(task, Task::Running(_))) {
            if let Task::Running(cancel) = task {
                cancel.cancel();
            }
        }
        self.session.set_status(BotStatus::BotTerminating);
        if !self.session.name.is_empty() {
            // If it does not hear us, the leases expire.
            let _ = self.call(self.update(), FAREWELL_DEADLINE).await;
        }
        self.slots.close().await;
    }
}

fn is_final(status: &Status) -> bool {
    matches!(
        status.code(),
        Code::PermissionDenied | Code::Unauthenticated | Code::InvalidArgument | Code::Unimplemented
    )
}

async fn execute(
    cache: Arc<Cache>,
    slots: Arc<Slots>,
    lease: Lease,
    cancel: CancellationToken,
) -> reapi::ExecuteResponse {
    let bots::Worker { properties, configs, .. } = lease.requirements.unwrap_or_default();
    let timeout = configs.iter().find(|config| config.key == TIMEOUT_MS).and_then(|config| config.value.parse().ok());
    let default_timeout = timeout.map_or(slots.options().default_timeout, Duration::from_millis);
    let function = properties.iter().map(|it| (&it.key, &it.value)).collect::<Platform>().digest_function();
    let data = bytes::Bytes::from(lease.payload.unwrap_or_default().value);
    let digest = Digest::of(function, &data);
    // This only saves fetching it.
    cache.put_blobs(vec![Incoming { digest, data, encoding: Encoding::Plain }]).await;
    slots.run(slots.turn().await, runner::Task { action: digest, default_timeout }, cancel).await
}
