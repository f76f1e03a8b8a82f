//! Buildbarn's completed action log, from a worker's side. The messages are written by hand from its definitions.

use super::{Client, Message, Status, re, within};
use bazel_remote_apis::google::protobuf::{Any, Duration};
use prost::encoding::{DecodeContext, WireType};
use std::collections::BTreeMap;
use tokio::sync::mpsc;

pub const METHOD: &str = "/buildbarn.completedactionlogger.CompletedActionLogger/LogCompletedActions";
pub const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.RequestMetadata";
pub const MONETARY_USAGE: &str = "buildbarn.resourceusage.MonetaryResourceUsage";
pub const POSIX_USAGE: &str = "buildbarn.resourceusage.POSIXResourceUsage";

#[derive(Clone, PartialEq, Message)]
pub struct CompletedAction {
    #[prost(message, optional, tag = "1")]
    pub historical_execute_response: Option<HistoricalExecuteResponse>,
    #[prost(string, tag = "2")]
    pub uuid: String,
    #[prost(string, tag = "3")]
    pub instance_name: String,
    #[prost(int32, tag = "4")]
    pub digest_function: i32,
}

#[derive(Clone, PartialEq, Message)]
pub struct HistoricalExecuteResponse {
    #[prost(message, optional, tag = "1")]
    pub action_digest: Option<re::Digest>,
    #[prost(message, optional, tag = "3")]
    pub execute_response: Option<re::ExecuteResponse>,
}

#[derive(Clone, PartialEq, Message)]
pub struct MonetaryResourceUsage {
    #[prost(btree_map = "string, message", tag = "1")]
    pub expenses: BTreeMap<String, Expense>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Expense {
    #[prost(string, tag = "1")]
    pub currency: String,
    #[prost(double, tag = "2")]
    pub cost: f64,
}

#[derive(Clone, PartialEq, Message)]
pub struct PosixResourceUsage {
    #[prost(message, optional, tag = "1")]
    pub user_time: Option<Duration>,
    #[prost(message, optional, tag = "2")]
    pub system_time: Option<Duration>,
    #[prost(int64, tag = "3")]
    pub maximum_resident_set_size: i64,
}

pub fn any(name: &str, message: &impl Message) -> Any {
    Any { type_url: format!("type.googleapis.com/{name}"), value: message.encode_to_vec() }
}

/// Bytes that are sent as a message, whether or not they are one.
struct Raw(Vec<u8>);

impl Message for Raw {
    fn encode_raw(&self, buffer: &mut impl bytes::BufMut) {
        buffer.put_slice(&self.0);
    }

    fn merge_field(
        &mut self,
        _: u32,
        _: WireType,
        _: &mut impl bytes::Buf,
        _: DecodeContext,
    ) -> Result<(), prost::DecodeError> {
        unreachable!("it is only sent")
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

/// Like a worker's, it sends without waiting for acknowledgements.
pub struct LogStream {
    records: mpsc::UnboundedSender<Raw>,
    acks: mpsc::UnboundedReceiver<Result<(), Status>>,
}

impl LogStream {
    pub fn open(client: &Client) -> Self {
        let (records, mut outgoing) = mpsc::unbounded_channel();
        let (incoming, acks) = mpsc::unbounded_channel();
        let mut grpc = tonic::client::Grpc::new(client.channel.clone());
        let request = client.request(futures_util::stream::poll_fn(move |cx| outgoing.poll_recv(cx)));
        tokio::spawn(async move {
            let call = async {
                grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
                let codec = tonic_prost::ProstCodec::<Raw, ()>::default();
                let mut replies = grpc.streaming(request, METHOD.parse().unwrap(), codec).await?.into_inner();
                while replies.message().await?.is_some() {
                    let _ = incoming.send(Ok(()));
                }
                Ok(())
            };
            if let Err(status) = call.await {
                let _ = incoming.send(Err(status));
            }
        });
        Self { records, acks }
    }

    pub fn send(&self, record: &CompletedAction) {
        self.send_bytes(record.encode_to_vec());
    }

    pub fn send_bytes(&self, bytes: Vec<u8>) {
        // A stream that has failed says so in place of an acknowledgement.
        let _ = self.records.send(Raw(bytes));
    }

    pub async fn ack(&mut self) -> Result<(), Status> {
        within("an acknowledgement", self.acks.recv()).await.unwrap_or_else(|| Err(Status::ok("the stream ended")))
    }

    /// Closes the stream, and counts the acknowledgements that had not been taken yet.
    pub async fn close(mut self) -> Result<usize, Status> {
        drop(self.records);
        let mut count = 0;
        while let Some(ack) = within("the stream to end", self.acks.recv()).await {
            ack?;
            count += 1;
        }
        Ok(count)
    }
}
