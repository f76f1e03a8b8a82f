//! Sends completed actions on to other CompletedActionLoggers, at least once each and in order.
//!
//! Each logger is a follower of the log, whose name is its URL. Its task keeps one stream open, and moves the
//! follower's cursor past each action that the logger acknowledges.

use super::event::Event;
use crate::base::address::Address;
use crate::base::background::{Supervisor, blocking};
use crate::base::connection::{Connection, Connector, Credentials, ServerKind};
use crate::base::files::read_secret;
use crate::base::pem::ClientFiles;
use crate::base::retry::Backoff;
use crate::base::size::MIB;
use crate::proto::wire::AsReceived;
use crate::storage::log::{self, Log};
use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use futures_util::stream;
use http::uri::PathAndQuery;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::{Code, Status};

const METHOD: &str = "/buildbarn.completedactionlogger.CompletedActionLogger/LogCompletedActions";
/// How many actions may be unacknowledged, and how many records of the log are read at a time.
const WINDOW: usize = 1024;
/// A read of the log ends once it has found actions of this size in all.
const READ_BYTES: usize = 1 << 20;
/// A logger that owes an answer for this long is connected to anew.
const ACK_TIMEOUT: Duration = Duration::from_secs(120);
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
/// A failure is no longer shown once there has been nothing to send for this long.
const FORGET_ERROR_AFTER: Duration = Duration::from_secs(5);
/// The size of message that a gRPC server takes unless it is told otherwise.
const USUAL_MAX_MESSAGE: usize = 4 * MIB as usize;

/// How we know the loggers and show ourselves to them. The files are read for each new connection.
#[derive(Clone)]
pub struct ForwardOptions {
    pub token_file: Option<PathBuf>,
    pub tls_files: ClientFiles,
}

impl ForwardOptions {
    /// Reads the files, so that a wrong one can stop the daemon's start.
    pub fn check(&self) -> anyhow::Result<()> {
        self.credentials()?;
        self.tls_files.for_tonic()?;
        Ok(())
    }

    fn credentials(&self) -> anyhow::Result<Credentials> {
        let Some(path) = &self.token_file else { return Ok(Credentials::default()) };
        let token = read_secret(path, "history.forward_token_file")?;
        Credentials::new(Some(&token))
            .context("the token in history.forward_token_file has spaces or odd characters in it")
    }

    /// It waits for the disk.
    fn connector(&self, url: &str) -> anyhow::Result<Connector> {
        let address: Address = url.parse().map_err(anyhow::Error::msg)?;
        Connector::new(&address, ServerKind::Foreign, &self.tls_files, self.credentials()?)
    }
}

/// The tasks that forward to all loggers.
pub struct Forwarders {
    forwarders: Vec<Arc<Forwarder>>,
    tasks: Supervisor,
}

impl Forwarders {
    /// Starts a task for each follower of `log`.
    pub fn start(log: &Arc<Log>, options: &ForwardOptions) -> Self {
        let tasks = Supervisor::default();
        let mut forwarders = Vec::new();
        for follower_index in 0..log.followers.len() {
            let forwarder =
                Forwarder { log: log.clone(), follower_index, options: options.clone(), error: Mutex::default() };
            let forwarder = Arc::new(forwarder);
            forwarders.push(forwarder.clone());
            tasks.keep_running("history-forward", move || forwarder.clone().run());
        }
        Self { forwarders, tasks }
    }

    /// Cancels the tasks. What is unacknowledged is sent again after the next start.
    pub fn stop(&self) {
        self.tasks.stop();
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.tasks.warnings();
        for forwarder in &self.forwarders {
            let name = &forwarder.follower().name;
            if let Some(error) = &*forwarder.error.lock() {
                warnings.push(format!("cannot forward to {name}: {error}"));
            }
            let lost = forwarder.follower().lost.load(Relaxed);
            if lost > 0 {
                let why = "they outgrew history.max_size, or its limit on messages";
                warnings.push(format!("{lost} completed actions never reached {name}: {why}"));
            }
        }
        warnings
    }
}

/// A completed action that has been read from the log and is yet to be sent.
struct UnsentAction {
    sequence: u64,
    message: Bytes,
}

/// A completed action that the logger has yet to acknowledge.
struct SentAction {
    sequence: u64,
    size: usize,
}

/// What one read of the log has found.
struct ActionBatch {
    actions: VecDeque<UnsentAction>,
    /// The first record that the read did not reach.
    next_sequence: u64,
}

/// Forwards to one logger.
struct Forwarder {
    log: Arc<Log>,
    follower_index: usize,
    options: ForwardOptions,
    /// Why the latest stream failed, until the logger acknowledges something again.
    error: Mutex<Option<String>>,
}

impl Forwarder {
    fn follower(&self) -> &log::Follower {
        &self.log.followers[self.follower_index]
    }

    fn clear_error(&self) {
        *self.error.lock() = None;
    }

    /// Opens one stream after another, for ever.
    async fn run(self: Arc<Self>) {
        let mut backoff = BACKOFF;
        loop {
            let cursor_before = self.follower().cursor.load(Relaxed);
            let Err(error) = self.forward_from(cursor_before).await;
            let error = format!("{error:#}");
            let earlier_error = self.error.lock().replace(error.clone());
            if earlier_error.is_none() {
                tracing::warn!(to = self.follower().name, error, "cannot forward completed actions; will keep trying");
            }
            if self.follower().cursor.load(Relaxed) > cursor_before {
                backoff.reset();
            }
            backoff.wait().await;
        }
    }

    /// Sends the actions from the record `cursor` on, until the stream fails.
    async fn forward_from(self: &Arc<Self>, cursor: u64) -> anyhow::Result<Infallible> {
        // There is no need to connect, or to complain, until there is something to send.
        let mut reading = std::pin::pin!(self.wait_for_actions(cursor));
        let first_actions = match timeout(FORGET_ERROR_AFTER, reading.as_mut()).await {
            Ok(actions) => actions,
            Err(_) => {
                self.clear_error();
                reading.await
            }
        };
        let first_actions = first_actions.map_err(|error| anyhow!("{error}"))?;

        let forwarder = self.clone();
        let connector = blocking(move || forwarder.options.connector(&forwarder.follower().name)).await?;
        let connection = connector.connect().await?;
        let (sent, mut unacknowledged) = mpsc::channel(WINDOW);
        let outbox = Outbox { forwarder: self.clone(), unsent: first_actions, next_sequence: cursor, sent };
        let Err(status) = self.stream(connection, outbox, &mut unacknowledged).await;

        // A record that the logger will never take must not hold up all behind it.
        let is_size_refusal =
            matches!(status.code(), Code::ResourceExhausted | Code::OutOfRange) && status.message().contains("message");
        if is_size_refusal
            && let Ok(oldest) = unacknowledged.try_recv()
            && oldest.size >= USUAL_MAX_MESSAGE
        {
            self.follower().cursor.store(oldest.sequence + 1, Relaxed);
            self.follower().lost.fetch_add(1, Relaxed);
        }
        bail!("{:?}: {}", status.code(), status.message())
    }

    /// Sends what `outbox` gives and takes the acknowledgements, until the stream fails.
    async fn stream(
        &self,
        connection: Connection,
        outbox: Outbox,
        unacknowledged: &mut mpsc::Receiver<SentAction>,
    ) -> Result<Infallible, Status> {
        let messages = stream::unfold(outbox, async |mut outbox| {
            let message = outbox.next_message().await?;
            Some((message, outbox))
        });
        let mut client = tonic::client::Grpc::new(connection);
        client.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let call = client.streaming(tonic::Request::new(messages), PathAndQuery::from_static(METHOD), AsReceived);
        let silent = || Status::deadline_exceeded(format!("it has acknowledged nothing for {ACK_TIMEOUT:?}"));
        let response = timeout(ACK_TIMEOUT, call).await.map_err(|_| silent())?;
        let mut acks = response?.into_inner();
        loop {
            let is_ack_owed = !unacknowledged.is_empty();
            let ack = match timeout(ACK_TIMEOUT, acks.message()).await {
                Ok(ack) => ack?,
                Err(_) if is_ack_owed => return Err(silent()),
                Err(_) => continue,
            };
            if ack.is_none() {
                return Err(Status::unavailable("it ended the stream"));
            }
            let oldest = unacknowledged.try_recv().map_err(|_| Status::internal("it acknowledged too much"))?;
            self.follower().cursor.store(oldest.sequence + 1, Relaxed);
            self.clear_error();
        }
    }

    /// Waits until the log has completed actions from the record `from` on, and returns the first of them.
    async fn wait_for_actions(self: &Arc<Self>, mut from: u64) -> Result<VecDeque<UnsentAction>, log::Error> {
        loop {
            self.log.wait_for(from).await;
            let log = self.log.clone();
            let batch = blocking(move || read_actions(&log, from)).await?;
            if !batch.actions.is_empty() {
                return Ok(batch.actions);
            }
            from = batch.next_sequence;
        }
    }
}

/// Reads some records from `from` on, and keeps the completed actions among them. It waits for the disk.
fn read_actions(log: &Log, from: u64) -> Result<ActionBatch, log::Error> {
    let bounds = log.bounds();
    let mut next_sequence = from.max(bounds.floor.sequence);
    let mut actions = VecDeque::new();
    let mut bytes = 0;
    for record in log.records(next_sequence..bounds.head.sequence).take(WINDOW) {
        let record = record?;
        next_sequence = record.sequence + 1;
        let Some(Event::Execution(_)) = Event::of(&record) else { continue };
        match log.attachment(&record) {
            Ok(Some(message)) => {
                bytes += message.len();
                actions.push_back(UnsentAction { sequence: record.sequence, message });
            }
            Ok(None) => {}
            Err(error @ log::Error::Damaged(_)) => tracing::error!(%error, "cannot forward a completed action"),
            Err(error) => return Err(error),
        }
        if bytes >= READ_BYTES {
            break;
        }
    }
    Ok(ActionBatch { actions, next_sequence })
}

/// The sending side of one stream.
struct Outbox {
    forwarder: Arc<Forwarder>,
    unsent: VecDeque<UnsentAction>,
    /// The record after the last action that was sent.
    next_sequence: u64,
    /// Tells the receiving side what to expect. It is full while [`WINDOW`] actions are unacknowledged.
    sent: mpsc::Sender<SentAction>,
}

impl Outbox {
    /// Waits for the next message to send. `None` ends the stream: the log cannot be read, or the receiving side has
    /// given up.
    async fn next_message(&mut self) -> Option<Bytes> {
        if self.unsent.is_empty() {
            self.unsent = tokio::select! {
                actions = self.forwarder.wait_for_actions(self.next_sequence) => actions.ok()?,
                () = self.sent.closed() => return None,
            };
        }
        let UnsentAction { sequence, message } = self.unsent.pop_front()?;
        self.sent.send(SentAction { sequence, size: message.len() }).await.ok()?;
        self.next_sequence = sequence + 1;
        Some(message)
    }
}
