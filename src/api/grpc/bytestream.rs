//! The ByteStream service, which moves one blob of any size in each call.

use super::call::Call;
use super::framing::{Framed, Requests, ResponseStream};
use super::resource::{self, ReadResource, WriteResource};
use crate::api::Api;
use crate::base::text::quote;
use crate::cache::{Digest, Encoding, Error, Item, Part};
use crate::history::Recorder;
use crate::proto::bytestream::{
    QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest, WriteResponse,
};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use prost::encoding::{WireType, encode_key, encode_varint};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tonic::Status;

/// How long a finished upload waits for the client to close its side, in order to notice data after the end.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);
/// The number of the field `data` of a ReadResponse.
const DATA_FIELD: u32 = 10;

pub async fn read(
    api: Arc<Api>,
    call: Call,
    request: ReadRequest,
) -> Result<impl ResponseStream<Framed<ReadResponse>>, Status> {
    let ReadResource { instance, digest, encoding } = resource::parse_read(&request.resource_name)?;
    let recorder = call.recorder(&api, instance.as_str());
    let part = requested_part(&request, &digest, encoding)?;
    let download = api.cache.download(&instance, &Item::Blob(digest), part).await?;
    if download.is_small() {
        let data = download.collect().await?;
        count_read(recorder.as_ref(), data.len());
        let response = Framed::pre_encoded(&read_response_start(data.len()), data);
        return Ok(stream::iter([Ok(response)]).left_stream());
    }
    let pieces = stream::try_unfold(download, async |mut download| {
        let piece = download.next().await?;
        Ok(piece.map(|data| (data, download)))
    });
    let responses = pieces.map_ok(move |data| {
        count_read(recorder.as_ref(), data.len());
        Framed::uncopied(&read_response_start(data.len()), data)
    });
    // The box keeps this stream's large state out of the replies with small blobs.
    Ok(responses.boxed().right_stream())
}

fn requested_part(request: &ReadRequest, digest: &Digest, encoding: Encoding) -> Result<Part, Status> {
    let offset = match u64::try_from(request.read_offset) {
        Ok(offset) if offset <= digest.size || digest.is_size_unknown() => offset,
        _ => return Err(Error::OutOfRange { offset: request.read_offset, size: digest.size }.into()),
    };
    let limit = match (request.read_limit, encoding) {
        (0, _) => None,
        (..0, _) => return Err(Status::invalid_argument("read_limit is negative")),
        (_, Encoding::Zstd) => return Err(Status::invalid_argument("read_limit must be 0 for a compressed blob")),
        (limit, Encoding::Plain) => Some(limit as u64),
    };
    Ok(Part { offset, limit, encoding })
}

fn count_read(recorder: Option<&Recorder>, length: usize) {
    if let Some(recorder) = recorder {
        recorder.bytes_read(length);
    }
}

/// The bytes that come before `length` bytes of data in an encoded ReadResponse.
fn read_response_start(length: usize) -> Vec<u8> {
    let mut start = Vec::with_capacity(6);
    encode_key(DATA_FIELD, WireType::LengthDelimited, &mut start);
    encode_varint(length as u64, &mut start);
    start
}

/// How a Write ended.
enum WriteOutcome {
    /// Someone else has stored the blob.
    AlreadyStored,
    /// This call has stored the blob. `offset` is what the stream's own arithmetic has reached.
    Complete { offset: i64 },
    /// The client closed the stream early, and may go on after `committed` plain bytes.
    Partial { committed: u64 },
}

pub async fn write(api: Arc<Api>, call: Call, mut requests: Requests<WriteRequest>) -> Result<WriteResponse, Status> {
    let first = requests.first().await?;
    let resource = resource::parse_write(&first.resource_name)?;
    let digest = resource.name.digest;
    // siso takes only the plain size. Bazel and Buck2 follow the specification, and take anything but that.
    let reports_plain_size = resource.encoding == Encoding::Plain || call.is_from("siso");
    let outcome = receive(&api, &call, &resource, first, &mut requests).await?;
    if matches!(outcome, WriteOutcome::AlreadyStored) {
        api.cache.local().accept_upload(&digest).await?;
    }
    let committed_size = match outcome {
        WriteOutcome::Partial { committed } => committed as i64,
        _ if reports_plain_size => api.cache.local().sized(digest).size as i64,
        WriteOutcome::AlreadyStored => -1,
        WriteOutcome::Complete { offset } => offset,
    };
    Ok(WriteResponse { committed_size })
}

/// Writes the data of `message`, which is the call's first, and of those that follow it.
async fn receive(
    api: &Api,
    call: &Call,
    resource: &WriteResource,
    mut message: WriteRequest,
    requests: &mut Requests<WriteRequest>,
) -> Result<WriteOutcome, Status> {
    let name = &resource.name;
    let resource_name = std::mem::take(&mut message.resource_name);
    let mut offset = message.write_offset;
    let start = u64::try_from(offset).map_err(|_| Status::invalid_argument("write_offset is negative"))?;
    let recorder = call.recorder(api, name.instance.as_str());
    // The empty blob is always there, but content sent for it is still wrong.
    let is_stored = || name.digest.size > 0 && api.cache.local().contains(&name.digest);
    if is_stored() {
        return Ok(WriteOutcome::AlreadyStored);
    }
    let mut upload = if start == 0 && message.finish_write {
        api.cache.upload(Item::Blob(name.digest), resource.encoding)?
    } else {
        api.cache.resumable_upload(name, resource.encoding, start).await?
    };
    loop {
        offset += message.data.len() as i64;
        if let Some(recorder) = &recorder {
            recorder.bytes_written(message.data.len());
        }
        upload.write(message.data).await?;
        if message.finish_write {
            break;
        }
        let Some(next) = requests.next().await? else {
            return Ok(WriteOutcome::Partial { committed: api.cache.local().committed(name).await });
        };
        check_continuation(&next, &resource_name, offset)?;
        if is_stored() {
            upload.abandon();
            return Ok(WriteOutcome::AlreadyStored);
        }
        message = next;
    }
    let stored = upload.finish().await?;
    expect_end(requests).await?;
    api.cache.local().accept_upload(&name.digest).await?;
    stored.accept(&name.instance);
    Ok(WriteOutcome::Complete { offset })
}

/// Checks that a later message of a Write goes on with the same resource, at the offset that the stream has reached.
fn check_continuation(message: &WriteRequest, resource_name: &str, offset: i64) -> Result<(), Status> {
    if !message.resource_name.is_empty() && message.resource_name != resource_name {
        let changed = quote(&message.resource_name);
        return Err(Status::invalid_argument(format!("resource_name changes to {changed} within one Write")));
    }
    if message.write_offset != offset {
        let sent = message.write_offset;
        return Err(Status::invalid_argument(format!("write_offset is {sent}, but the stream is at {offset}")));
    }
    Ok(())
}

/// Fails if the client sends another message soon after the one with `finish_write`.
async fn expect_end(requests: &mut Requests<WriteRequest>) -> Result<(), Status> {
    let mut reading = pin!(requests.next());
    // Most clients have closed their side already, and then no timer is needed.
    let next = match reading.as_mut().now_or_never() {
        Some(next) => next,
        None => tokio::time::timeout(CLOSE_TIMEOUT, reading).await.unwrap_or(Ok(None)),
    };
    match next {
        Ok(Some(_)) => Err(Status::invalid_argument("a message follows the one with finish_write")),
        Ok(None) | Err(_) => Ok(()),
    }
}

/// Says how far an upload has come. An unknown upload is "0, incomplete", not NOT_FOUND, so that clients start it again
/// and do not give up.
pub async fn query_write_status(
    api: Arc<Api>,
    call: Call,
    request: QueryWriteStatusRequest,
) -> Result<QueryWriteStatusResponse, Status> {
    let name = resource::parse_write(&request.resource_name)?.name;
    call.record_invocation(&api, name.instance.as_str());
    let cache = api.cache.local();
    let committed = cache.committed(&name).await;
    let complete = cache.has_whole(&name.digest).await;
    let committed_size = if complete { cache.sized(name.digest).size } else { committed };
    Ok(QueryWriteStatusResponse { committed_size: committed_size as i64, complete })
}
