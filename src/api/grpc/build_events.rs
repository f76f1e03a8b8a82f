//! The Build Event Service, to which Bazel sends the events of a build.
//!
//! Each stream has two tasks. One reads and decodes events. The other stores them in batches and acknowledges them, and
//! goes on if the client leaves, since storing must not be cancelled.

use super::call::Call;
use super::framing::{RawMessage, Requests, ResponseStream};
use crate::access::Caller;
use crate::api::{Api, Waiters};
use crate::base::background::detach;
use crate::base::memory::Reservation;
use crate::base::size::MIB;
use crate::insight::build_events::Event;
use crate::proto::bes::{
    PublishBuildToolEventStreamRequest as EventRequest, PublishBuildToolEventStreamResponse as Acknowledgement,
    PublishLifecycleEventRequest, StreamId,
};
use crate::proto::raw::ToolDetails;
use futures_util::stream;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

/// A larger event is skipped, but still acknowledged.
const MAX_EVENT_SIZE: u64 = 64 * MIB;
/// One batch becomes one record of the log. It holds at most this many events.
const MAX_BATCH_EVENTS: usize = 500;
/// How long a batch waits for more events after its first.
const BATCH_WINDOW: Duration = Duration::from_millis(100);

/// An event, and the part of the memory budget that it takes.
struct ReceivedEvent {
    event: Event,
    memory: Reservation,
}

type EventSender = mpsc::Sender<Result<ReceivedEvent, Status>>;
type EventReceiver = mpsc::Receiver<Result<ReceivedEvent, Status>>;

/// Lifecycle events are accepted and not kept.
pub async fn lifecycle(_: Arc<Api>, _: Call, _: PublishLifecycleEventRequest) -> Result<(), Status> {
    Ok(())
}

pub async fn stream(
    api: Arc<Api>,
    call: Call,
    requests: Requests<EventRequest>,
) -> Result<impl ResponseStream<Acknowledgement>, Status> {
    let (event_sender, mut events) = mpsc::channel(MAX_BATCH_EVENTS);
    let (ack_sender, mut acks) = mpsc::channel(MAX_BATCH_EVENTS);
    let tool = call.metadata().and_then(|metadata| metadata.tool_details);
    detach(run_reader(api.clone(), requests.long_lived(), call.waiters, event_sender));
    detach(async move {
        if let Err(status) = store_events(&api, call.caller, tool, &mut events, &ack_sender).await {
            // The client may have gone.
            let _ = ack_sender.send(Err(status)).await;
        }
    });
    Ok(stream::poll_fn(move |context| acks.poll_recv(context)))
}

/// Reads events until the stream ends, the storing task ends or the daemon stops, and passes a failure on.
async fn run_reader(api: Arc<Api>, mut requests: Requests<EventRequest>, waiters: Waiters, sender: EventSender) {
    // A build may be silent for long.
    let waiting = waiters.add();
    let outcome = tokio::select! {
        outcome = super::until_shutdown(&api, read_events(&mut requests, &sender)) => outcome,
        () = sender.closed() => return,
    };
    drop(waiting);
    if let Err(status) = outcome {
        let _ = sender.send(Err(status)).await;
    }
}

/// Where an event stands in its stream.
struct EventPosition {
    stream: StreamId,
    number: i64,
}

async fn read_events(requests: &mut Requests<EventRequest>, sender: &EventSender) -> Result<(), Status> {
    let mut previous = None;
    while let Some(message) = requests.next_raw(MAX_EVENT_SIZE).await? {
        let received = match decode_event(requests, message) {
            Some(received) => received,
            None => unreadable_event(previous)?,
        };
        previous = Some(EventPosition { stream: received.event.stream.clone(), number: received.event.number });
        // `run_reader` notices if the storing task has ended.
        let _ = sender.send(Ok(received)).await;
    }
    Ok(())
}

/// Returns `None` for an event that is malformed or too large.
fn decode_event(requests: &Requests<EventRequest>, message: RawMessage) -> Option<ReceivedEvent> {
    let RawMessage::Whole { data, memory } = message else { return None };
    let request = requests.decode(data).ok()?;
    Some(ReceivedEvent { event: Event::new(request), memory })
}

/// The placeholder for an event that cannot be read. Its number is known only from the event before it.
fn unreadable_event(previous: Option<EventPosition>) -> Result<ReceivedEvent, Status> {
    let Some(EventPosition { stream, number }) = previous else {
        return Err(Status::invalid_argument("the first event is malformed, or larger than 64 MiB"));
    };
    Ok(ReceivedEvent { event: Event::unread(stream, number.saturating_add(1)), memory: Reservation::default() })
}

/// Stores and acknowledges batches of events until their stream ends. The events before a failure are still stored.
async fn store_events(
    api: &Api,
    caller: Arc<Caller>,
    tool: Option<ToolDetails>,
    events: &mut EventReceiver,
    ack_sender: &mpsc::Sender<Result<Acknowledgement, Status>>,
) -> Result<(), Status> {
    let mut batch = next_batch(events).await;
    if let Some(first) = batch.events.first() {
        let publisher = api.build_events.publisher(first, caller, tool)?;
        while !batch.events.is_empty() {
            let acks: Vec<_> = batch.events.iter().map(acknowledgement).collect();
            publisher.publish(batch.events).await?;
            drop(batch.memory);
            for ack in acks {
                // The client may have gone.
                let _ = ack_sender.send(Ok(ack)).await;
            }
            if let Some(status) = batch.failure {
                return Err(status);
            }
            batch = next_batch(events).await;
        }
    }
    match batch.failure {
        Some(status) => Err(status),
        None => Ok(()),
    }
}

fn acknowledgement(event: &Event) -> Acknowledgement {
    Acknowledgement { stream_id: Some(event.stream.clone()), sequence_number: event.number }
}

/// Events that are stored together. At the end of the stream there are none.
#[derive(Default)]
struct EventBatch {
    events: Vec<Event>,
    memory: Vec<Reservation>,
    /// What broke the stream off after these events.
    failure: Option<Status>,
}

/// Waits for an event, and gathers those that follow it soon.
async fn next_batch(events: &mut EventReceiver) -> EventBatch {
    let mut batch = EventBatch::default();
    let mut next = events.recv().await;
    let deadline = Instant::now() + BATCH_WINDOW;
    while let Some(received) = next {
        let ReceivedEvent { event, memory } = match received {
            Ok(received) => received,
            Err(status) => return EventBatch { failure: Some(status), ..batch },
        };
        let is_last = event.is_last;
        batch.events.push(event);
        batch.memory.push(memory);
        if is_last || batch.events.len() == MAX_BATCH_EVENTS {
            break;
        }
        next = timeout_at(deadline, events.recv()).await.unwrap_or(None);
    }
    batch
}
