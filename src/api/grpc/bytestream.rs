use super::framing::{self, Call, Framed, Reply};
use super::resource;
use crate::api::Api;
use crate::base::text::quote;
use crate::cache::{Encoding, Error, Item, Part, UploadName};
use crate::proto::bytestream::*;
use bytes::Bytes;
use futures_util::{FutureExt, TryStreamExt, stream};
use prost::encoding::{WireType, encode_key, encode_varint};
use std::sync::Arc;
use std::time::Duration;
use tonic::Status;

/// How long a finished upload waits for the client to close its side, in order to notice data after the end.
const CLOSING: Duration = Duration::from_millis(200);

/// What comes before the data in a ReadResponse.
fn read_response_start(length: usize) -> Vec<u8> {
    let mut start = Vec::with_capacity(6);
    encode_key(10, WireType::LengthDelimited, &mut start);
    encode_varint(length as u64, &mut start);
    start
}

pub async fn read(api: Arc<Api>, mut call: Call) -> Reply {
    let request: ReadRequest = call.only_message().await?;
    let (instance, digest, encoding) = resource::parse_read(&request.resource_name)?;
    let recorder = call.recorder(&api, instance.as_str());
    let count = move |data: &Bytes| recorder.iter().for_each(|recorder| recorder.bytes_read(data.len()));
    let offset =
        u64::try_from(request.read_offset).ok().filter(|&offset| offset <= digest.size || digest.is_size_unknown());
    let offset = offset.ok_or(Error::OutOfRange { offset: request.read_offset, size: digest.size })?;
    let limit = match (request.read_limit, encoding) {
        (0, _) => None,
        (..0, _) => return Err(Status::invalid_argument("read_limit is negative")),
        (_, Encoding::Zstd) => return Err(Status::invalid_argument("read_limit must be 0 for a compressed blob")),
        (limit, Encoding::Plain) => Some(limit as u64),
    };
    let download = api.cache.download(&instance, &Item::Blob(digest), Part { offset, limit, encoding }).await?;
    if download.is_small() {
        let data = download.collect().await.inspect(count)?;
        return Framed::encoded(&read_response_start(data.len()), data).reply();
    }
    let pieces =
        stream::try_unfold(download, async |mut download| Ok(download.next().await?.map(|data| (data, download))));
    framing::reply_stream(
        pieces.inspect_ok(count).map_ok(|data| Framed::uncopied(&read_response_start(data.len()), data)),
    )
}

/// How a Write ended.
enum Written {
    /// Someone else has stored the blob.
    Already,
    /// With the offset that the stream's own arithmetic has reached.
    Whole(i64),
    /// The client closed the stream early, and may go on from these plain bytes.
    Partly(u64),
}

pub async fn write(api: Arc<Api>, mut call: Call) -> Reply {
    let first: WriteRequest = call.only_message().await?;
    let (name, encoding) = resource::parse_write(&first.resource_name)?;
    // siso takes only the plain size. Bazel and Buck2 follow the specification, and take anything but that.
    let counts_plain = encoding == Encoding::Plain || call.is_from("siso");
    let written = receive(&api, &mut call, first, &name, encoding).await?;
    if matches!(written, Written::Already) {
        api.cache.local().accept_upload(&name.digest).await?;
    }
    let committed_size = match written {
        Written::Partly(committed) => committed as i64,
        _ if counts_plain => api.cache.local().sized(name.digest).size as i64,
        Written::Already => -1,
        Written::Whole(offset) => offset,
    };
    framing::reply(&WriteResponse { committed_size })
}

async fn receive(
    api: &Api,
    call: &mut Call,
    mut message: WriteRequest,
    name: &UploadName,
    encoding: Encoding,
) -> Result<Written, Status> {
    let (resource_name, mut offset) = (std::mem::take(&mut message.resource_name), message.write_offset);
    let start = u64::try_from(offset).map_err(|_| Status::invalid_argument("write_offset is negative"))?;
    let recorder = call.recorder(api, name.instance.as_str());
    // The empty blob is always there, but content sent for it is still wrong.
    let is_stored = || name.digest.size > 0 && api.cache.local().contains(&name.digest);
    if is_stored() {
        return Ok(Written::Already);
    }
    let mut upload = if start == 0 && message.finish_write {
        api.cache.upload(Item::Blob(name.digest), encoding)?
    } else {
        api.cache.resumable_upload(name, encoding, start).await?
    };
    loop {
        offset += message.data.len() as i64;
        recorder.iter().for_each(|recorder| recorder.bytes_written(message.data.len()));
        upload.write(message.data).await?;
        if message.finish_write {
            break;
        }
        message = match call.next_message().await? {
            Some(message) => message,
            None => return Ok(Written::Partly(api.cache.local().committed(name).await)),
        };
        if !message.resource_name.is_empty() && message.resource_name != resource_name {
            let changed = quote(&message.resource_name);
            return Err(Status::invalid_argument(format!("resource_name changes to {changed} within one Write")));
        }
        if message.write_offset != offset {
            let sent = message.write_offset;
            return Err(Status::invalid_argument(format!("write_offset is {sent}, but the stream is at {offset}")));
        }
        if is_stored() {
            upload.abandon();
            return Ok(Written::Already);
        }
    }
    let stored = upload.finish().await?;
    expect_end(call).await?;
    api.cache.local().accept_upload(&name.digest).await?;
    stored.accept(&name.instance);
    Ok(Written::Whole(offset))
}

async fn expect_end(call: &mut Call) -> Result<(), Status> {
    let mut next = std::pin::pin!(call.next_message::<WriteRequest>());
    let next = match next.as_mut().now_or_never() {
        Some(next) => next,
        None => tokio::time::timeout(CLOSING, next).await.unwrap_or(Ok(None)),
    };
    match next {
        Ok(Some(_)) => Err(Status::invalid_argument("a message follows the one with finish_write")),
        _ => Ok(()),
    }
}

/// An unknown upload is "0, incomplete", not NOT_FOUND, so that clients start it again and do not give up.
pub async fn query_write_status(api: Arc<Api>, mut call: Call) -> Reply {
    let request: QueryWriteStatusRequest = call.only_message().await?;
    let (name, _) = resource::parse_write(&request.resource_name)?;
    call.recorder(&api, name.instance.as_str());
    let committed = api.cache.local().committed(&name).await;
    let complete = api.cache.local().has_whole(&name.digest).await;
    let committed_size = if complete { api.cache.local().sized(name.digest).size } else { committed } as i64;
    framing::reply(&QueryWriteStatusResponse { committed_size, complete })
}
