//! The Build Event Service, from Bazel's side. Names and numbers are written by hand from its definitions.

use super::{Client, Message, Status, within};
use bazel_remote_apis::google::protobuf::{Any, Timestamp};
use prost::encoding;
use tokio::sync::mpsc;
use tonic_prost::ProstCodec;

const SERVICE: &str = "/google.devtools.build.v1.PublishBuildEvent";

#[derive(Clone, PartialEq, Message)]
pub struct PublishLifecycleEventRequest {
    #[prost(message, optional, tag = "2")]
    pub build_event: Option<OrderedBuildEvent>,
    #[prost(string, repeated, tag = "4")]
    pub notification_keywords: Vec<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct PublishBuildToolEventStreamRequest {
    #[prost(message, optional, tag = "4")]
    pub ordered_build_event: Option<OrderedBuildEvent>,
    #[prost(string, tag = "6")]
    pub project_id: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct PublishBuildToolEventStreamResponse {
    #[prost(message, optional, tag = "1")]
    pub stream_id: Option<StreamId>,
    #[prost(int64, tag = "2")]
    pub sequence_number: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct OrderedBuildEvent {
    #[prost(message, optional, tag = "1")]
    pub stream_id: Option<StreamId>,
    #[prost(int64, tag = "2")]
    pub sequence_number: i64,
    #[prost(message, optional, tag = "3")]
    pub event: Option<BuildEvent>,
}

#[derive(Clone, PartialEq, Message)]
pub struct StreamId {
    #[prost(string, tag = "1")]
    pub build_id: String,
    #[prost(enumeration = "Component", tag = "3")]
    pub component: i32,
    #[prost(string, tag = "6")]
    pub invocation_id: String,
}

#[derive(Clone, Copy, Debug, PartialEq, prost::Enumeration)]
#[allow(clippy::enum_variant_names, reason = "they are the protocol's")]
pub enum Component {
    UnknownComponent = 0,
    Controller = 1,
    Worker = 2,
    Tool = 3,
}

#[derive(Clone, PartialEq, Message)]
pub struct BuildEvent {
    #[prost(message, optional, tag = "1")]
    pub event_time: Option<Timestamp>,
    #[prost(oneof = "Event", tags = "53, 59, 60, 61")]
    pub event: Option<Event>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
#[allow(clippy::enum_variant_names, reason = "they are the protocol's")]
pub enum Event {
    #[prost(message, tag = "53")]
    BuildEnqueued(()),
    #[prost(message, tag = "59")]
    ComponentStreamFinished(BuildComponentStreamFinished),
    #[prost(message, tag = "60")]
    BazelEvent(Any),
    #[prost(message, tag = "61")]
    BuildExecutionEvent(Any),
}

#[derive(Clone, PartialEq, Message)]
pub struct BuildComponentStreamFinished {
    #[prost(int32, tag = "1")]
    pub r#type: i32,
}

/// A message that is written by its fields' numbers.
#[derive(Clone, Default)]
pub struct Fields(pub Vec<u8>);

impl AsRef<[u8]> for Fields {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A message of one string or message.
pub fn field(number: u32, value: impl AsRef<[u8]>) -> Fields {
    Fields::default().and(number, value)
}

/// A message of one integer.
pub fn int(number: u32, value: i64) -> Fields {
    Fields::default().int(number, value)
}

impl Fields {
    pub fn and(mut self, number: u32, value: impl AsRef<[u8]>) -> Self {
        encoding::bytes::encode(number, &value.as_ref().to_vec(), &mut self.0);
        self
    }

    pub fn each(self, number: u32, values: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        values.into_iter().fold(self, |fields, value| fields.and(number, value))
    }

    pub fn int(mut self, number: u32, value: i64) -> Self {
        encoding::int64::encode(number, &value, &mut self.0);
        self
    }
}

/// Like Bazel's, it sends without waiting for acknowledgements.
pub struct EventStream {
    requests: mpsc::UnboundedSender<PublishBuildToolEventStreamRequest>,
    acks: mpsc::UnboundedReceiver<Result<PublishBuildToolEventStreamResponse, Status>>,
}

impl Client {
    pub async fn lifecycle(&self, request: PublishLifecycleEventRequest) -> Result<(), Status> {
        let (mut grpc, path) =
            (tonic::client::Grpc::new(self.channel.clone()), format!("{SERVICE}/PublishLifecycleEvent"));
        grpc.ready().await.unwrap();
        grpc.unary(self.request(request), path.parse().unwrap(), ProstCodec::default())
            .await
            .map(tonic::Response::into_inner)
    }
}

impl EventStream {
    pub fn open(client: &Client) -> Self {
        let ((requests, mut outgoing), (incoming, acks)) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let mut grpc = tonic::client::Grpc::new(client.channel.clone());
        let request = client.request(futures_util::stream::poll_fn(move |cx| outgoing.poll_recv(cx)));
        tokio::spawn(async move {
            let call = async {
                grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
                let path = format!("{SERVICE}/PublishBuildToolEventStream").parse().unwrap();
                let mut replies = grpc.streaming(request, path, ProstCodec::default()).await?.into_inner();
                while let Some(reply) = replies.message().await? {
                    let _ = incoming.send(Ok(reply));
                }
                Ok(())
            };
            if let Err(status) = call.await {
                let _ = incoming.send(Err(status));
            }
        });
        Self { requests, acks }
    }

    pub fn send(&self, requests: &[PublishBuildToolEventStreamRequest]) {
        // A stream that has failed says so in place of an acknowledgement.
        requests.iter().for_each(|request| _ = self.requests.send(request.clone()));
    }

    pub async fn ack(&mut self) -> Result<PublishBuildToolEventStreamResponse, Status> {
        within("an acknowledgement", self.acks.recv()).await.unwrap_or_else(|| Err(Status::ok("the stream ended")))
    }

    /// Returns once each has had its own acknowledgement, in order.
    pub async fn publish(&mut self, requests: &[PublishBuildToolEventStreamRequest]) -> Result<(), Status> {
        self.send(requests);
        for sent in requests.iter().flat_map(|request| &request.ordered_build_event) {
            let ack = self.ack().await?;
            assert_eq!((ack.sequence_number, &ack.stream_id), (sent.sequence_number, &sent.stream_id));
        }
        Ok(())
    }

    /// The daemon must then close with OK, and acknowledge no more.
    pub async fn close(mut self) {
        drop(self.requests);
        let rest = within("the stream to end", self.acks.recv()).await;
        assert!(rest.is_none(), "{rest:?}");
    }
}
