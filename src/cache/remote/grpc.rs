//! The client of a cache of the Remote Execution API.

use super::capabilities::{ServerCapabilities, wire_function};
use super::error::{Error, FailedBlob};
use super::transfer::{CHAIN_HEADER, LocalEnd, PROBE_HEADER, transfer_timeout};
use crate::base::connection::{Connection, ServerKind};
use crate::base::http_client::STALL;
use crate::base::size::MIB;
use crate::cache::download::Download;
use crate::cache::{self, ActionKey, Cache, Digest, Encoding, Hash, Incoming, Instance, Item, MAX_BATCH, Part};
use crate::proto::bytestream::{ReadRequest, WriteRequest, byte_stream_client::ByteStreamClient};
use crate::proto::reapi::capabilities_client::CapabilitiesClient;
use crate::proto::reapi::compressor::Value as Compressor;
use crate::proto::reapi::content_addressable_storage_client::ContentAddressableStorageClient;
use crate::proto::reapi::{self, batch_update_blobs_request};
use crate::proto::wire::AsReceived;
use crate::proto::{raw, rpc};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tonic::metadata::MetadataValue;
use tonic::{Code, Request, Response, Status};

/// How many batches or streams one fetch or upload has under way.
const PARALLEL_TRANSFERS: usize = 4;
const MAX_DIGESTS_PER_FIND_MISSING: usize = 10_000;
const MAX_MESSAGE_SIZE: usize = 17 * MIB as usize;
/// The most instances whose capabilities are remembered.
const MAX_INSTANCES: usize = 1000;

/// The client of a cache that speaks gRPC.
pub struct GrpcCache {
    connection: Connection,
    kind: ServerKind,
    capabilities: Mutex<HashMap<Instance, ServerCapabilities>>,
}

/// A server's answer to GetCapabilities.
struct CapabilitiesReply {
    capabilities: ServerCapabilities,
    /// The ids of the buildyards from that server on, if the call was a probe.
    chain: String,
}

/// The blobs that a batch read has not brought.
struct NotRead {
    missing: Vec<Digest>,
    /// Those that need a stream each.
    too_large: Vec<Digest>,
}

/// Gives a call a deadline.
async fn within<T>(timeout: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    match tokio::time::timeout(timeout, call).await {
        Ok(outcome) => outcome,
        Err(_) => Err(Status::deadline_exceeded(format!("there was no answer in {timeout:?}"))),
    }
}

/// The outcome of one item of a batch.
fn item_outcome(status: Option<rpc::Status>) -> Result<(), Status> {
    match status {
        Some(status) if status.code != 0 => Err(Status::new(status.code.into(), status.message)),
        _ => Ok(()),
    }
}

/// Whether a failed read means that the server does not have the blob.
fn is_absent(status: &Status) -> bool {
    matches!(status.code(), Code::NotFound | Code::DataLoss)
}

/// The end of a blob's ByteStream resource name.
fn resource(blob: Digest, encoding: Encoding) -> String {
    match encoding {
        Encoding::Plain => format!("blobs/{blob}"),
        Encoding::Zstd => format!("compressed-blobs/zstd/{blob}"),
    }
}

/// Feeds the messages of one Write to `sender`, until the content ends or the call does.
async fn send_pieces(mut content: Download, name: String, sender: mpsc::Sender<WriteRequest>) -> Result<(), Error> {
    let mut write_offset = 0;
    // Even empty content needs a message.
    let mut next = Some(content.next().await?.unwrap_or_default());
    while let Some(data) = next {
        next = content.next().await?;
        let length = data.len() as i64;
        let message = WriteRequest { resource_name: name.clone(), write_offset, finish_write: next.is_none(), data };
        if sender.send(message).await.is_err() {
            break;
        }
        write_offset += length;
    }
    Ok(())
}

impl GrpcCache {
    pub fn new(connection: Connection, kind: ServerKind) -> Self {
        Self { connection, kind, capabilities: Mutex::default() }
    }

    fn storage(&self) -> ContentAddressableStorageClient<Connection> {
        ContentAddressableStorageClient::new(self.connection.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE)
    }

    /// Whether what we send is worth compressing, where the server takes that.
    fn compresses(&self) -> bool {
        matches!(self.kind, ServerKind::Foreign)
    }

    fn stream_encoding(&self, server: ServerCapabilities) -> Encoding {
        if server.streams_zstd && self.compresses() { Encoding::Zstd } else { Encoding::Plain }
    }

    /// Asks for an instance's capabilities, and remembers them. With a `probe_role` the call is a probe too.
    async fn ask_capabilities(
        &self,
        instance: &Instance,
        probe_role: Option<&'static str>,
    ) -> Result<CapabilitiesReply, Error> {
        let mut request = Request::new(reapi::GetCapabilitiesRequest { instance_name: instance.as_str().into() });
        if let Some(role) = probe_role {
            request.metadata_mut().insert(PROBE_HEADER, MetadataValue::from_static(role));
        }
        let mut client = CapabilitiesClient::new(self.connection.clone());
        let reply = match within(STALL, client.get_capabilities(request)).await.map_err(Error::from) {
            // The server need not have this instance, or this call.
            Err(Error::Refused(_)) => Response::new(Default::default()),
            reply => reply?,
        };
        let chain = reply.metadata().get(CHAIN_HEADER).and_then(|value| value.to_str().ok());
        let chain = chain.unwrap_or_default().to_owned();
        let capabilities = ServerCapabilities::new(&reply.into_inner().cache_capabilities.unwrap_or_default());
        let mut known = self.capabilities.lock();
        if known.len() >= MAX_INSTANCES {
            known.clear();
        }
        known.insert(instance.clone(), capabilities);
        Ok(CapabilitiesReply { capabilities, chain })
    }

    pub(super) async fn probe(&self, instance: &Instance, role: &'static str) -> Result<String, Error> {
        let reply = self.ask_capabilities(instance, Some(role)).await;
        if reply.is_err() {
            // The server that comes back may be set up differently.
            self.capabilities.lock().clear();
        }
        Ok(reply?.chain)
    }

    /// An instance's capabilities, which are asked for only if they are not known.
    async fn capabilities(&self, instance: &Instance) -> Result<ServerCapabilities, Error> {
        let known = self.capabilities.lock().get(instance).copied();
        match known {
            Some(capabilities) => Ok(capabilities),
            None => Ok(self.ask_capabilities(instance, None).await?.capabilities),
        }
    }

    /// Copies the blobs to our cache. Returns those that the server lacks too.
    pub(super) async fn fetch(
        &self,
        local: &LocalEnd,
        instance: &Instance,
        blobs: Vec<Digest>,
    ) -> Result<Vec<Digest>, Error> {
        let server = self.capabilities(instance).await?;
        let fetch_group = async |group: Vec<Digest>| {
            let is_one_large_blob = matches!(group[..], [blob] if !server.is_batched(&blob));
            // Other servers may refuse a whole batch that turns out too large.
            let is_unbounded = matches!(self.kind, ServerKind::Foreign) && group.iter().any(Digest::is_size_unknown);
            let NotRead { mut missing, too_large } = if is_one_large_blob || is_unbounded {
                NotRead { missing: Vec::new(), too_large: group }
            } else {
                self.read_batch(local, instance, server, group).await?
            };
            for blob in too_large {
                let has_arrived = self.read_stream(local, instance, server, blob).await?;
                if !has_arrived {
                    missing.push(blob);
                }
            }
            Ok(missing)
        };
        stream::iter(server.groups(blobs)).map(fetch_group).buffer_unordered(PARALLEL_TRANSFERS).try_concat().await
    }

    /// Copies blobs to our cache with one BatchReadBlobs.
    async fn read_batch(
        &self,
        local: &LocalEnd,
        instance: &Instance,
        server: ServerCapabilities,
        mut blobs: Vec<Digest>,
    ) -> Result<NotRead, Error> {
        let request = reapi::BatchReadBlobsRequest {
            instance_name: instance.as_str().into(),
            digests: blobs.iter().map(|blob| blob.to_wire()).collect(),
            acceptable_compressors: if server.streams_zstd { vec![Compressor::Zstd as i32] } else { Vec::new() },
            digest_function: wire_function(&blobs),
        };
        let asked: HashMap<_, _> = blobs.iter().map(|blob| (blob.hash.hex(), *blob)).collect();
        let reply = within(transfer_timeout(MAX_BATCH), self.storage().batch_read_blobs(request)).await?.into_inner();
        let mut found = Vec::new();
        let mut too_large = Vec::new();
        for item in reply.responses {
            let Some(&digest) = item.digest.and_then(|wire| asked.get(&wire.hash)) else { continue };
            let encoding =
                if item.compressor == Compressor::Identity as i32 { Encoding::Plain } else { Encoding::Zstd };
            match item_outcome(item.status) {
                Ok(()) => found.push(Incoming { digest, data: item.data, encoding }),
                Err(status) if is_absent(&status) => {}
                Err(status) if status.code() == Code::ResourceExhausted => too_large.push(digest),
                Err(status) => return Err(status.into()),
            }
        }
        let found_hashes: Vec<_> = found.iter().map(|blob| blob.digest.hash).collect();
        let outcomes = local.cache.put_blobs(found).await;
        let mut not_missing: HashSet<_> = too_large.iter().map(|blob| blob.hash).collect();
        for (hash, stored) in found_hashes.into_iter().zip(outcomes) {
            if local.note_arrival(&hash, stored)? {
                not_missing.insert(hash);
            }
        }
        blobs.retain(|blob| !not_missing.contains(&blob.hash));
        Ok(NotRead { missing: blobs, too_large })
    }

    /// Copies a blob to our cache with ByteStream. Returns whether it has arrived.
    async fn read_stream(
        &self,
        local: &LocalEnd,
        instance: &Instance,
        server: ServerCapabilities,
        blob: Digest,
    ) -> Result<bool, Error> {
        let encoding = self.stream_encoding(server);
        let resource_name = instance.prefix() + &resource(blob, encoding);
        let request = ReadRequest { resource_name, ..Default::default() };
        let mut upload = local.cache.upload(Item::Blob(blob), encoding)?;
        // The outer error is the server's, and the inner one our cache's.
        let copy = async {
            let mut client = ByteStreamClient::new(self.connection.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE);
            let mut pieces = within(STALL, client.read(request)).await?.into_inner();
            while let Some(piece) = within(STALL, pieces.message()).await? {
                if let Err(error) = upload.write(piece.data).await {
                    return Ok(Err(error));
                }
            }
            Ok::<_, Status>(upload.finish().await)
        };
        match copy.await {
            Ok(stored) => local.note_arrival(&blob.hash, stored.map_err(Arc::new)),
            Err(status) if is_absent(&status) => Ok(false),
            Err(status) => Err(status.into()),
        }
    }

    /// The hashes of those of the blobs that the server lacks.
    pub(super) async fn find_missing(&self, instance: &Instance, blobs: &[Digest]) -> Result<HashSet<Hash>, Error> {
        let mut sorted = blobs.to_vec();
        sorted.sort_by_key(|blob| blob.hash.function().for_content() as u8);
        let mut missing = HashSet::new();
        for same_function in sorted.chunk_by(|one, next| wire_function(&[*one]) == wire_function(&[*next])) {
            for blobs in same_function.chunks(MAX_DIGESTS_PER_FIND_MISSING) {
                missing.extend(self.call_find_missing(instance, blobs).await?);
            }
        }
        Ok(missing)
    }

    /// Makes one FindMissingBlobs call, for blobs of one function.
    async fn call_find_missing(&self, instance: &Instance, blobs: &[Digest]) -> Result<Vec<Hash>, Error> {
        let request = reapi::FindMissingBlobsRequest {
            instance_name: instance.as_str().into(),
            blob_digests: blobs.iter().map(|blob| blob.to_wire()).collect(),
            digest_function: wire_function(blobs),
        };
        let reply = match within(2 * STALL, self.storage().find_missing_blobs(request)).await.map_err(Error::from) {
            // All count as missing, since sending them gets each its own reason.
            Err(Error::Refused(_)) => return Ok(blobs.iter().map(|blob| blob.hash).collect()),
            reply => reply?.into_inner(),
        };
        let function = Some(blobs[0].hash.function());
        Ok(reply.missing_blob_digests.iter().filter_map(|wire| Hash::parse(function, &wire.hash).ok()).collect())
    }

    /// Sends the blobs, and returns those that did not arrive.
    pub(super) async fn upload(
        &self,
        cache: &Arc<Cache>,
        instance: &Instance,
        blobs: Vec<Digest>,
    ) -> Result<Vec<FailedBlob>, Error> {
        let server = self.capabilities(instance).await?;
        let upload_group = async |group: Vec<Digest>| match group[..] {
            [digest] if digest.size > server.max_blob_size => {
                Ok(vec![FailedBlob { digest, why: "it is larger than the server takes".into() }])
            }
            [blob] if !server.is_batched(&blob) => match self.write_stream(cache, instance, server, blob).await {
                Ok(()) => Ok(Vec::new()),
                Err(error) => Ok(vec![FailedBlob::from_error(blob, error)?]),
            },
            _ => self.write_batch(cache, instance, server, &group).await,
        };
        // A native tree is refused until all below it is there, so the trees go last, and one group after another.
        let (trees, others) = blobs.into_iter().partition(|blob| blob.hash.is_native_tree());
        let uploads = stream::iter(server.groups(others)).map(&upload_group);
        let mut failed: Vec<_> = uploads.buffer_unordered(PARALLEL_TRANSFERS).try_concat().await?;
        for group in server.groups(trees) {
            failed.extend(upload_group(group).await?);
        }
        Ok(failed)
    }

    /// One blob of a batch update: as zstd if that is wanted, taken and shorter.
    fn batch_item(
        &self,
        server: ServerCapabilities,
        blob: Digest,
        plain: Bytes,
    ) -> batch_update_blobs_request::Request {
        let digest = Some(blob.to_wire());
        if self.compresses()
            && server.batches_zstd
            && let Ok(frame) = cache::compress(&plain)
            && frame.len() < plain.len()
        {
            return batch_update_blobs_request::Request {
                digest,
                data: frame.into(),
                compressor: Compressor::Zstd as i32,
            };
        }
        batch_update_blobs_request::Request { digest, data: plain, compressor: Compressor::Identity as i32 }
    }

    /// Sends blobs with one BatchUpdateBlobs, and returns those that did not arrive.
    async fn write_batch(
        &self,
        cache: &Arc<Cache>,
        instance: &Instance,
        server: ServerCapabilities,
        blobs: &[Digest],
    ) -> Result<Vec<FailedBlob>, Error> {
        let mut request = reapi::BatchUpdateBlobsRequest {
            instance_name: instance.as_str().into(),
            digest_function: wire_function(blobs),
            requests: Vec::new(),
        };
        let mut failed = Vec::new();
        for &blob in blobs {
            match cache.read_blob(&blob).await {
                Ok(plain) => request.requests.push(self.batch_item(server, blob, plain)),
                Err(error) => failed.push(FailedBlob::from_error(blob, error.into())?),
            }
        }
        let reply = within(transfer_timeout(MAX_BATCH), self.storage().batch_update_blobs(request)).await;
        let responses = match reply.map_err(Error::from) {
            Err(Error::Refused(why)) => {
                return Ok(blobs.iter().map(|&digest| FailedBlob { digest, why: why.clone() }).collect());
            }
            reply => reply?.into_inner().responses,
        };
        let first = blobs[0];
        for item in responses {
            if let Err(status) = item_outcome(item.status) {
                let blob = Digest::required(Some(first.hash.function()), item.digest.as_ref(), "digest");
                failed.push(FailedBlob::from_error(blob.unwrap_or(first), status.into())?);
            }
        }
        Ok(failed)
    }

    /// Sends a blob with ByteStream.
    async fn write_stream(
        &self,
        cache: &Arc<Cache>,
        instance: &Instance,
        server: ServerCapabilities,
        blob: Digest,
    ) -> Result<(), Error> {
        let encoding = self.stream_encoding(server);
        let name = format!("{}uploads/{}/{}", instance.prefix(), uuid::Uuid::new_v4(), resource(blob, encoding));
        let content = cache.open_part(&blob, Part::whole(encoding)).await?;
        let (sender, mut receiver) = mpsc::channel(2);
        let messages = stream::poll_fn(move |context| receiver.poll_recv(context));
        let mut client = ByteStreamClient::new(self.connection.clone());
        // Once all is sent, only the reply is waited for. That may also come early, if the server has the blob.
        tokio::select! {
            reply = within(transfer_timeout(blob.size), client.write(messages)) => {
                reply?;
                Ok(())
            }
            Err(error) = send_pieces(content, name, sender) => Err(error),
        }
    }

    /// Calls a method of the ActionCache. Results pass as they are, with any fields that we do not know.
    async fn call_action_cache(&self, path: &'static str, request: impl Message) -> Result<Bytes, Status> {
        let mut client = tonic::client::Grpc::new(self.connection.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE);
        let call = async {
            client.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
            let request = Request::new(request.encode_to_vec().into());
            client.unary(request, http::uri::PathAndQuery::from_static(path), AsReceived).await
        };
        within(STALL, call).await.map(Response::into_inner)
    }

    pub(super) async fn get_result(&self, instance: &Instance, action: &ActionKey) -> Result<Option<Bytes>, Error> {
        let Some(size) = action.size else { return Ok(None) };
        let request = reapi::GetActionResultRequest {
            instance_name: instance.as_str().into(),
            action_digest: Some(Digest { hash: action.hash, size }.to_wire()),
            digest_function: action.hash.function().to_wire(),
            ..Default::default()
        };
        match self.call_action_cache("/build.bazel.remote.execution.v2.ActionCache/GetActionResult", request).await {
            Ok(result) => Ok(Some(result)),
            Err(status) if status.code() == Code::NotFound => Ok(None),
            Err(status) => Err(status.into()),
        }
    }

    pub(super) async fn put_result(&self, instance: &Instance, action: &ActionKey, result: Bytes) -> Result<(), Error> {
        let Some(size) = action.size else {
            return Err(Error::Refused("a result that came by HTTP lacks its action's size".into()));
        };
        let request = raw::UpdateActionResultRequest {
            instance_name: instance.as_str().into(),
            action_digest: Some(Digest { hash: action.hash, size }.to_wire()),
            action_result: Some(result),
            digest_function: action.hash.function().to_wire(),
        };
        self.call_action_cache("/build.bazel.remote.execution.v2.ActionCache/UpdateActionResult", request).await?;
        Ok(())
    }
}
