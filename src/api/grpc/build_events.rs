//! The Build Event Service.

use super::framing::{self, Call, Framed, Reply};
use crate::api::Api;
use crate::base::memory::Reservation;
use crate::base::size::MIB;
use crate::insight::build_events::Event;
use crate::proto;
use crate::proto::bes::{PublishBuildToolEventStreamResponse as Acknowledgement, PublishLifecycleEventRequest};
use futures_util::stream;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tonic::Status;

/// A larger event is passed over, but still acknowledged.
const LARGEST_EVENT: u64 = 64 * MIB;
/// Events are gathered for one record of the log: this many, and for this long.
const GATHERED: usize = 500;
const GATHERING: Duration = Duration::from_millis(100);

type Received = Result<(Event, Reservation), Status>;

pub async fn lifecycle(_: Arc<Api>, mut call: Call) -> Reply {
    let PublishLifecycleEventRequest { .. } = call.only_message().await?;
    framing::reply(&())
}

pub async fn stream(api: Arc<Api>, mut call: Call) -> Reply {
    let ((received, mut events), (replies, mut waiting)) = (mpsc::channel(GATHERED), mpsc::channel(GATHERED));
    let (caller, tool) = (call.caller.clone(), call.metadata().and_then(|metadata| metadata.tool_details));
    call.may_idle();
    let stopping = api.stopping.clone();
    tokio::spawn(async move {
        let reading = stopping.run_until_cancelled(read(&mut call, &received));
        let outcome = tokio::select!(outcome = reading => outcome, () = received.closed() => return);
        if let Err(status) = outcome.unwrap_or_else(|| Err(Status::unavailable("the daemon is stopping"))) {
            let _ = received.send(Err(status)).await;
        }
    });
    tokio::spawn(async move {
        let store_all = async {
            let mut publisher = None;
            loop {
                let (batch, memory, failure) = gather(&mut events).await;
                let Some(first) = batch.first() else { return failure.map_or(Ok(()), Err) };
                let publisher = match &mut publisher {
                    Some(publisher) => publisher,
                    none => none.insert(api.build_events.publisher(first, caller.clone(), tool.clone())?),
                };
                let done =
                    |it: &Event| Acknowledgement { stream_id: Some(it.stream.clone()), sequence_number: it.number };
                let acknowledgements: Vec<_> = batch.iter().map(done).collect();
                publisher.publish(batch).await?;
                drop(memory);
                for acknowledgement in acknowledgements {
                    // The client may have gone.
                    let _ = replies.send(Ok(Framed::message(&acknowledgement))).await;
                }
                failure.map_or(Ok(()), Err)?;
            }
        };
        if let Err(status) = store_all.await {
            let _ = replies.send(Err(status)).await;
        }
    });
    framing::reply_stream(stream::poll_fn(move |context| waiting.poll_recv(context)))
}

async fn read(call: &mut Call, received: &mpsc::Sender<Received>) -> Result<(), Status> {
    // A build may be silent for long.
    let (_waiting, mut last) = (call.waiters.add(), None);
    while let Some(message) = call.next_encoded(LARGEST_EVENT).await? {
        let decoded = message.ok().and_then(|(data, memory)| Some((Event::new(proto::decode(data).ok()?), memory)));
        let next =
            |(stream, number): (_, i64)| (Event::unread(stream, number.saturating_add(1)), Reservation::default());
        let unreadable = || Status::invalid_argument("the first event is malformed, or larger than 64 MiB");
        let (event, memory) = decoded.or_else(|| last.take().map(next)).ok_or_else(unreadable)?;
        last = Some((event.stream.clone(), event.number));
        let _ = received.send(Ok((event, memory))).await;
    }
    Ok(())
}

/// No events, and no failure, at the end of the stream.
async fn gather(events: &mut mpsc::Receiver<Received>) -> (Vec<Event>, Vec<Reservation>, Option<Status>) {
    let (mut batch, mut memory, mut next) = (Vec::new(), Vec::new(), events.recv().await);
    let deadline = tokio::time::Instant::now() + GATHERING;
    while let Some(received) = next {
        let (event, reservation) = match received {
            Ok(received) => received,
            Err(status) => return (batch, memory, Some(status)),
        };
        let is_enough = event.is_last || batch.len() + 1 == GATHERED;
        batch.push(event);
        memory.push(reservation);
        next = if is_enough { None } else { tokio::time::timeout_at(deadline, events.recv()).await.ok().flatten() };
    }
    (batch, memory, None)
}
