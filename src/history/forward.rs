//! Sends completed actions on to another CompletedActionLogger, at least once each and in order.

use super::event::Event;
use crate::base::background::blocking;
use crate::base::size::MIB;
use crate::proto::wire::AsReceived;
use crate::storage::log::{self, Log};
use bytes::Bytes;
use futures_util::stream;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tonic::transport::{ClientTlsConfig, Endpoint};
use tonic::{Code, Status};

const METHOD: &str = "/buildbarn.completedactionlogger.CompletedActionLogger/LogCompletedActions";
/// Records that may be unacknowledged, and how much of the log is read at a time.
const WINDOW: usize = 1024;
const READ_BYTES: usize = 1 << 20;
/// A logger that owes an answer for this long is connected to anew.
const PATIENCE: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// What a gRPC server takes unless it is told otherwise.
const USUAL_LIMIT: usize = 4 * MIB as usize;

pub struct Forwarder {
    link: Arc<Link>,
    task: AbortHandle,
}

struct Link {
    log: Arc<Log>,
    follower: usize,
    error: Mutex<Option<String>>,
}

impl Forwarder {
    pub fn start(log: Arc<Log>, follower: usize) -> Self {
        let link = Arc::new(Link { log, follower, error: Mutex::default() });
        Self { task: tokio::spawn(link.clone().run()).abort_handle(), link }
    }

    pub fn stop(&self) {
        self.task.abort();
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let (name, lost) = (&self.link.follower().name, self.link.follower().lost.load(Relaxed));
        let failing = self.link.error.lock().as_ref().map(|error| format!("cannot forward to {name}: {error}"));
        let lost = (lost > 0).then(|| {
            format!(
                "{lost} completed actions never reached {name}: they outgrew history.max_size, or its limit on messages"
            )
        });
        failing.into_iter().chain(lost)
    }
}

impl Link {
    fn follower(&self) -> &log::Follower {
        &self.log.followers[self.follower]
    }

    async fn run(self: Arc<Self>) {
        let mut pause = FIRST_PAUSE;
        loop {
            // There is no need to connect, or to complain, until there is something to send.
            let before = self.follower().cursor.load(Relaxed);
            let mut reading = std::pin::pin!(self.clone().read_some(before));
            let first = match tokio::time::timeout(LONGEST_PAUSE, reading.as_mut()).await {
                Ok(first) => first,
                Err(_) => {
                    self.error.lock().take();
                    reading.await
                }
            };
            let Err(error) = match first {
                Ok(first) => self.stream(first).await,
                Err(error) => Err(error.to_string()),
            };
            if self.error.lock().replace(error.clone()).is_none() {
                tracing::warn!(to = self.follower().name, error, "cannot forward completed actions; will keep trying");
            }
            pause =
                if self.follower().cursor.load(Relaxed) > before { FIRST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
            tokio::time::sleep(pause).await;
        }
    }

    /// Waits for completed actions from the record `from` on, and gives some of them with their sequence numbers.
    async fn read_some(self: Arc<Self>, mut from: u64) -> Result<VecDeque<(u64, Bytes)>, log::Error> {
        loop {
            self.log.wait_for(from).await;
            let link = self.clone();
            let found;
            (found, from) = blocking(move || link.read(from)).await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }
    }

    fn read(&self, from: u64) -> Result<(VecDeque<(u64, Bytes)>, u64), log::Error> {
        let (bounds, mut found, mut bytes) = (self.log.bounds(), VecDeque::new(), 0);
        let mut next = from.max(bounds.floor.sequence);
        for record in self.log.records(next..bounds.head.sequence).take(WINDOW) {
            let record = record?;
            next = record.sequence + 1;
            if let Some(Event::Execution(_)) = Event::of(&record) {
                match self.log.attachment(&record) {
                    Err(error @ log::Error::Damaged(_)) => {
                        tracing::error!(%error, "cannot forward a completed action")
                    }
                    outcome => found.extend(outcome?.inspect(|it| bytes += it.len()).map(|it| (record.sequence, it))),
                }
            }
            if bytes >= READ_BYTES {
                break;
            }
        }
        Ok((found, next))
    }

    /// Runs one stream until it fails.
    async fn stream(self: &Arc<Self>, first: VecDeque<(u64, Bytes)>) -> Result<std::convert::Infallible, String> {
        let root_cause = |error: tonic::transport::Error| anyhow::Error::from(error).root_cause().to_string();
        let mut endpoint =
            Endpoint::from_shared(self.follower().name.replacen("grpc", "http", 1)).map_err(root_cause)?;
        if self.follower().name.starts_with("grpcs:") {
            endpoint = endpoint.tls_config(ClientTlsConfig::new().with_native_roots()).map_err(root_cause)?;
        }
        let channel = endpoint.connect_timeout(Duration::from_secs(10)).connect().await.map_err(root_cause)?;

        let (sent, mut unacknowledged) = mpsc::channel::<(u64, usize)>(WINDOW);
        // Ending the messages, as a failure to read them does, ends the stream.
        let messages = stream::unfold((self.clone(), first, 0, sent), async |(link, mut ready, next, sent)| {
            if ready.is_empty() {
                ready = tokio::select! {
                    found = link.clone().read_some(next) => found.ok()?,
                    () = sent.closed() => return None,
                };
            }
            let (sequence, message) = ready.pop_front()?;
            sent.send((sequence, message.len())).await.ok()?;
            Some((message, (link, ready, sequence + 1, sent)))
        });
        let mut client = tonic::client::Grpc::new(channel);
        client.ready().await.map_err(root_cause)?;
        let call =
            client.streaming(tonic::Request::new(messages), http::uri::PathAndQuery::from_static(METHOD), AsReceived);
        let silent = || Status::deadline_exceeded(format!("it has acknowledged nothing for {PATIENCE:?}"));
        let outcome: Result<std::convert::Infallible, Status> = async {
            let mut acks = tokio::time::timeout(PATIENCE, call).await.map_err(|_| silent())??.into_inner();
            loop {
                let was_owed = !unacknowledged.is_empty();
                match tokio::time::timeout(PATIENCE, acks.message()).await {
                    Err(_) if was_owed => return Err(silent()),
                    Err(_) => continue,
                    Ok(ack) => ack?.ok_or_else(|| Status::unavailable("it ended the stream"))?,
                };
                let (sequence, _) =
                    unacknowledged.try_recv().map_err(|_| Status::internal("it acknowledged too much"))?;
                self.follower().cursor.store(sequence + 1, Relaxed);
                self.error.lock().take();
            }
        }
        .await;
        let Err(status) = outcome;
        // A record that the logger will never take must not hold up all behind it.
        if matches!(status.code(), Code::ResourceExhausted | Code::OutOfRange)
            && status.message().contains("message")
            && let Ok((sequence, USUAL_LIMIT..)) = unacknowledged.try_recv()
        {
            self.follower().cursor.store(sequence + 1, Relaxed);
            self.follower().lost.fetch_add(1, Relaxed);
        }
        Err(format!("{:?}: {}", status.code(), status.message()))
    }
}
