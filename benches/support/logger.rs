//! Workers that stream completed actions to the daemon, as bb_worker does.

use super::Result;
use super::builds::Builds;
use super::client::{Client, check};
use super::server::Server;
use futures_util::future::{join_all, try_join_all};
use futures_util::stream;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::Status;

pub const STREAMS: usize = 32;
/// How many unacknowledged records a pipelining worker has at most.
pub const PIPELINED: usize = 64;
const STREAM_WINDOW: u32 = 1 << 20;
const ACK_TIMEOUT: Duration = Duration::from_secs(120);

/// What became of the actions that were sent, by number.
#[derive(Default)]
pub struct Sent {
    /// In the order in which the acknowledgements came.
    pub acknowledged: Vec<usize>,
    pub unacknowledged: Vec<usize>,
    /// Why the first stream broke, if any did.
    pub failure: Option<Status>,
    pub elapsed: Duration,
}

impl Sent {
    pub fn complete(mut self) -> Result<Self> {
        self.failure.take().map_or(Ok(self), Err)
    }

    pub fn per_second(&self) -> f64 {
        (self.acknowledged.len() as f64 / self.elapsed.as_secs_f64()).round()
    }
}

pub struct Workers<'a> {
    pub clients: Vec<Client>,
    builds: &'a Builds,
}

impl<'a> Workers<'a> {
    /// Returns when the daemon has answered on each worker's connection.
    pub async fn connect(server: &Server, builds: &'a Builds) -> Result<Self> {
        Self::connect_some(server.address, STREAMS, builds).await
    }

    pub async fn connect_some(address: SocketAddr, count: usize, builds: &'a Builds) -> Result<Self> {
        let clients: Vec<_> = (0..count).map(|index| Client::new(address, "worker", index, STREAM_WINDOW)).collect();
        try_join_all(clients.iter().map(|client| client.list(Default::default()))).await?;
        Ok(Self { clients, builds })
    }

    /// Shares out the actions with these numbers, until all are acknowledged or every stream has broken.
    /// A stream has at most `window` of them unacknowledged.
    pub async fn send(&self, numbers: impl Iterator<Item = usize>, window: usize) -> Sent {
        let (numbers, sent, start) = (RefCell::new(numbers.fuse()), RefCell::new(Sent::default()), Instant::now());
        let worker = async |client| {
            let mut waiting = VecDeque::new();
            let outcome = self.stream(client, &numbers, window, &mut waiting, &sent).await;
            let mut sent = sent.borrow_mut();
            sent.unacknowledged.extend(waiting);
            sent.failure = sent.failure.take().or(outcome.err());
        };
        join_all(self.clients.iter().map(worker)).await;
        Sent { elapsed: start.elapsed(), ..sent.into_inner() }
    }

    async fn stream(
        &self,
        client: &Client,
        numbers: &RefCell<impl Iterator<Item = usize>>,
        window: usize,
        waiting: &mut VecDeque<usize>,
        sent: &RefCell<Sent>,
    ) -> Result<()> {
        let late = |_| Status::deadline_exceeded("no answer in time");
        let (queue, mut queued) = mpsc::unbounded_channel();
        let top_up = move |waiting: &mut VecDeque<usize>| {
            for number in numbers.borrow_mut().by_ref().take(window - waiting.len()) {
                waiting.push_back(number);
                // If the stream has broken, the wait for the acknowledgement tells why.
                let _ = queue.send(self.builds.action(number));
            }
        };
        top_up(waiting);
        let records = stream::poll_fn(move |context| queued.poll_recv(context));
        let mut acks = timeout(ACK_TIMEOUT, client.log(records)).await.map_err(late)??;
        while !waiting.is_empty() {
            let ack = timeout(ACK_TIMEOUT, acks.message()).await.map_err(late)??;
            check(ack.is_some(), "the stream ended with records unacknowledged")?;
            sent.borrow_mut().acknowledged.extend(waiting.pop_front());
            top_up(waiting);
        }
        // It owns the queue, so this ends our side of the stream.
        drop(top_up);
        let surplus = timeout(ACK_TIMEOUT, acks.message()).await.map_err(late)??;
        check(surplus.is_none(), "there were more acknowledgements than records")
    }
}
