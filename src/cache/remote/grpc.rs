//! A cache of the Remote Execution API.

use super::{CHAIN_HEADER, Error, PROBE_HEADER, Remote, excused, sending_time};
use crate::base::connection::Connection;
use crate::base::http_client::{STALL, root_cause};
use crate::base::size::MIB;
use crate::cache::{self, ActionKey, Cache, Digest, Encoding, Hash, Incoming, Instance, Item, MAX_BATCH, Part};
use crate::proto::bytestream::{ReadRequest, WriteRequest, byte_stream_client::ByteStreamClient};
use crate::proto::reapi::capabilities_client::CapabilitiesClient;
use crate::proto::reapi::compressor::Value as Compressor;
use crate::proto::reapi::{self, content_addressable_storage_client::ContentAddressableStorageClient as Storage};
use crate::proto::wire::AsReceived;
use crate::proto::{code_name, raw, rpc};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tonic::{Code, Request, Response, Status};

/// What a blob's digest and status take in a batch.
const ITEM_OVERHEAD: u64 = 256;
const GUESSED_SIZE: u64 = 16 << 10;
const PARALLEL: usize = 4;
const FIND_MISSING: usize = 10_000;
const LARGEST_MESSAGE: usize = 17 * MIB as usize;
const MOST_INSTANCES: usize = 1000;

pub struct GrpcCache {
    pub connection: Connection,
    /// Whether what we send is worth compressing, where the server takes that.
    compresses: bool,
    limits: Mutex<HashMap<Instance, Limits>>,
}

/// What the server's capabilities say.
#[derive(Clone, Copy)]
struct Limits {
    batch: u64,
    largest_blob: u64,
    streams_zstd: bool,
    batches_zstd: bool,
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        use Code::*;
        let why = std::error::Error::source(&status).map_or_else(|| status.message().into(), root_cause);
        let why = crate::base::text::printable(&why[..why.floor_char_boundary(500)]);
        match status.code() {
            Unauthenticated | PermissionDenied => Self::Denied(code_name(status.code() as i32)),
            InvalidArgument | FailedPrecondition | OutOfRange | Unimplemented | NotFound | AlreadyExists => {
                Self::Refused(why.into())
            }
            ResourceExhausted => Self::Full(why.into()),
            _ => Self::Down(why.into()),
        }
    }
}

async fn within<T>(time: Duration, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
    let late = |_| Status::deadline_exceeded(format!("there was no answer in {time:?}"));
    tokio::time::timeout(time, call).await.map_err(late)?
}

fn item_outcome(status: Option<rpc::Status>) -> Result<(), Status> {
    status
        .filter(|status| status.code != 0)
        .map_or(Ok(()), |status| Err(Status::new(status.code.into(), status.message)))
}

fn function_of(blobs: &[Digest]) -> i32 {
    blobs.first().map_or(0, |blob| blob.hash.function().to_wire())
}

fn resource(blob: Digest, encoding: Encoding) -> String {
    format!("{}/{blob}", if encoding == Encoding::Zstd { "compressed-blobs/zstd" } else { "blobs" })
}

impl Limits {
    fn is_batched(self, blob: &Digest) -> bool {
        blob.size + ITEM_OVERHEAD <= self.batch / 4
    }

    /// Each group is a batch of one function, or one blob that is too large for one. The order stays.
    fn groups(self, blobs: Vec<Digest>) -> Vec<Vec<Digest>> {
        let (mut groups, mut room) = (Vec::<Vec<Digest>>::new(), 0);
        for blob in blobs {
            let size = if blob.is_size_unknown() { GUESSED_SIZE } else { blob.size + ITEM_OVERHEAD };
            let size = if self.is_batched(&blob) { size.min(self.batch) } else { self.batch };
            match groups.last_mut().filter(|group| size <= room && function_of(group) == function_of(&[blob])) {
                Some(group) => group.push(blob),
                None => (_, room) = (groups.push(vec![blob]), self.batch),
            }
            room -= size;
        }
        groups
    }
}

impl GrpcCache {
    pub fn new(connection: Connection, compresses: bool) -> Self {
        Self { connection, compresses, limits: Mutex::default() }
    }

    fn storage(&self) -> Storage<Connection> {
        Storage::new(self.connection.clone()).max_decoding_message_size(LARGEST_MESSAGE)
    }

    async fn ask_limits(&self, instance: &Instance, role: Option<&'static str>) -> Result<(Limits, String), Error> {
        let mut request = Request::new(reapi::GetCapabilitiesRequest { instance_name: instance.as_str().into() });
        role.map(|role| request.metadata_mut().insert(PROBE_HEADER, tonic::metadata::MetadataValue::from_static(role)));
        let reply = match within(STALL, CapabilitiesClient::new(self.connection.clone()).get_capabilities(request))
            .await
            .map_err(Error::from)
        {
            // It need not have this instance, or this call.
            Err(Error::Refused(_)) => Response::new(Default::default()),
            reply => reply?,
        };
        let chain =
            reply.metadata().get(CHAIN_HEADER).and_then(|value| value.to_str().ok()).unwrap_or_default().to_owned();
        let said = reply.into_inner().cache_capabilities.unwrap_or_default();
        let or_none = |limit: i64| u64::try_from(limit).ok().filter(|&limit| limit > 0).unwrap_or(u64::MAX);
        let limits = Limits {
            batch: or_none(said.max_batch_total_size_bytes).min(MAX_BATCH),
            largest_blob: or_none(said.max_cas_blob_size_bytes),
            streams_zstd: said.supported_compressors.contains(&(Compressor::Zstd as i32)),
            batches_zstd: said.supported_batch_update_compressors.contains(&(Compressor::Zstd as i32)),
        };
        let mut known = self.limits.lock();
        if known.len() >= MOST_INSTANCES {
            known.clear();
        }
        known.insert(instance.clone(), limits);
        Ok((limits, chain))
    }

    pub(super) async fn probe(&self, instance: &Instance, role: &'static str) -> Result<String, Error> {
        // What comes back may be set up differently.
        self.ask_limits(instance, Some(role)).await.map(|(_, chain)| chain).inspect_err(|_| self.limits.lock().clear())
    }

    async fn limits(&self, instance: &Instance) -> Result<Limits, Error> {
        let known = self.limits.lock().get(instance).copied();
        if let Some(limits) = known { Ok(limits) } else { Ok(self.ask_limits(instance, None).await?.0) }
    }

    pub(super) async fn fetch(
        &self,
        remote: &Remote,
        instance: &Instance,
        blobs: Vec<Digest>,
    ) -> Result<Vec<Digest>, Error> {
        let limits = self.limits(instance).await?;
        let fetch = async |group: Vec<Digest>| {
            // Other servers may refuse a whole batch that turns out too large.
            let is_unbounded = self.compresses && group.iter().any(Digest::is_size_unknown);
            let (mut missing, streamed) = match group[..] {
                [blob] if !limits.is_batched(&blob) => (Vec::new(), group),
                _ if is_unbounded => (Vec::new(), group),
                _ => self.read_batch(remote, instance, limits, group).await?,
            };
            for blob in streamed {
                missing.extend((!self.read_stream(remote, instance, limits, blob).await?).then_some(blob));
            }
            Ok(missing)
        };
        stream::iter(limits.groups(blobs)).map(fetch).buffer_unordered(PARALLEL).try_concat().await
    }

    /// Returns those that are missing, and those that need a stream.
    async fn read_batch(
        &self,
        remote: &Remote,
        instance: &Instance,
        limits: Limits,
        mut blobs: Vec<Digest>,
    ) -> Result<(Vec<Digest>, Vec<Digest>), Error> {
        let request = reapi::BatchReadBlobsRequest {
            instance_name: instance.as_str().into(),
            digests: blobs.iter().map(|blob| blob.to_wire()).collect(),
            acceptable_compressors: limits.streams_zstd.then_some(Compressor::Zstd as i32).into_iter().collect(),
            digest_function: function_of(&blobs),
        };
        let asked: HashMap<_, _> = blobs.iter().map(|blob| (blob.hash.hex(), *blob)).collect();
        let (mut found, mut large) = (Vec::new(), Vec::new());
        for item in
            within(sending_time(MAX_BATCH), self.storage().batch_read_blobs(request)).await?.into_inner().responses
        {
            let Some(&digest) = item.digest.and_then(|wire| asked.get(&wire.hash)) else { continue };
            let encoding =
                if item.compressor == Compressor::Identity as i32 { Encoding::Plain } else { Encoding::Zstd };
            match item_outcome(item.status) {
                Ok(()) => found.push(Incoming { digest, data: item.data, encoding }),
                Err(status) if matches!(status.code(), Code::NotFound | Code::DataLoss) => {}
                Err(status) if status.code() == Code::ResourceExhausted => large.push(digest),
                Err(status) => return Err(status.into()),
            }
        }
        let hashes: Vec<_> = found.iter().map(|blob| blob.digest.hash).collect();
        let mut settled: HashSet<_> = large.iter().map(|blob| blob.hash).collect();
        for (hash, stored) in hashes.into_iter().zip(remote.cache.put_blobs(found).await) {
            settled.extend(remote.arrived(&hash, stored)?.then_some(hash));
        }
        blobs.retain(|blob| !settled.contains(&blob.hash));
        Ok((blobs, large))
    }

    async fn read_stream(
        &self,
        remote: &Remote,
        instance: &Instance,
        limits: Limits,
        blob: Digest,
    ) -> Result<bool, Error> {
        let encoding = if limits.streams_zstd && self.compresses { Encoding::Zstd } else { Encoding::Plain };
        let request =
            ReadRequest { resource_name: instance.prefix() + &resource(blob, encoding), ..Default::default() };
        let mut upload = remote.cache.upload(Item::Blob(blob), encoding)?;
        let read = async {
            let mut client = ByteStreamClient::new(self.connection.clone()).max_decoding_message_size(LARGEST_MESSAGE);
            let mut pieces = within(STALL, client.read(request)).await?.into_inner();
            while let Some(piece) = within(STALL, pieces.message()).await? {
                if let Err(error) = upload.write(piece.data).await {
                    return Ok(Err(error));
                }
            }
            Ok::<_, Status>(upload.finish().await)
        };
        match read.await {
            Err(status) if matches!(status.code(), Code::NotFound | Code::DataLoss) => Ok(false),
            stored => remote.arrived(&blob.hash, stored?.map_err(Arc::new)),
        }
    }

    pub(super) async fn find_missing(&self, instance: &Instance, blobs: &[Digest]) -> Result<HashSet<Hash>, Error> {
        let (mut missing, mut sorted) = (HashSet::new(), blobs.to_vec());
        sorted.sort_by_key(|blob| blob.hash.function().for_content() as u8);
        for blobs in
            sorted.chunk_by(|a, b| function_of(&[*a]) == function_of(&[*b])).flat_map(|same| same.chunks(FIND_MISSING))
        {
            let request = reapi::FindMissingBlobsRequest {
                instance_name: instance.as_str().into(),
                blob_digests: blobs.iter().map(|blob| blob.to_wire()).collect(),
                digest_function: function_of(blobs),
            };
            let reply = within(2 * STALL, self.storage().find_missing_blobs(request)).await.map_err(Error::from);
            match reply {
                // Sending them gets each its own reason.
                Err(Error::Refused(_)) => missing.extend(blobs.iter().map(|blob| blob.hash)),
                reply => {
                    let wires = reply?.into_inner().missing_blob_digests;
                    missing
                        .extend(wires.iter().flat_map(|wire| Hash::parse(Some(blobs[0].hash.function()), &wire.hash)));
                }
            }
        }
        Ok(missing)
    }

    pub(super) async fn upload(
        &self,
        cache: &Arc<Cache>,
        instance: &Instance,
        blobs: Vec<Digest>,
    ) -> Result<Vec<(Digest, String)>, Error> {
        let limits = self.limits(instance).await?;
        let upload = async |group: Vec<Digest>| match group[..] {
            [blob] if blob.size > limits.largest_blob => Ok(vec![(blob, "it is larger than the server takes".into())]),
            [blob] if !limits.is_batched(&blob) => {
                excused(blob, self.write_stream(cache, instance, limits, blob).await)
            }
            _ => self.write_batch(cache, instance, limits, &group).await,
        };
        // A native tree is refused until all below it is there.
        let (trees, others) = blobs.into_iter().partition(|blob| blob.hash.is_native_tree());
        let mut failed: Vec<_> =
            stream::iter(limits.groups(others)).map(&upload).buffer_unordered(PARALLEL).try_concat().await?;
        for group in limits.groups(trees) {
            failed.extend(upload(group).await?);
        }
        Ok(failed)
    }

    async fn write_batch(
        &self,
        cache: &Arc<Cache>,
        instance: &Instance,
        limits: Limits,
        blobs: &[Digest],
    ) -> Result<Vec<(Digest, String)>, Error> {
        let (instance_name, digest_function) = (instance.as_str().into(), function_of(blobs));
        let (mut request, mut failed) =
            (reapi::BatchUpdateBlobsRequest { instance_name, digest_function, requests: Vec::new() }, Vec::new());
        for &blob in blobs {
            let add = |plain: Bytes| {
                let packed = (self.compresses && limits.batches_zstd).then(|| cache::compress(&plain).ok()).flatten();
                let packed = packed.filter(|packed| packed.len() < plain.len());
                let compressor = if packed.is_some() { Compressor::Zstd } else { Compressor::Identity } as i32;
                let data = packed.map_or(plain, Bytes::from);
                request.requests.push(reapi::batch_update_blobs_request::Request {
                    digest: Some(blob.to_wire()),
                    data,
                    compressor,
                });
            };
            failed.extend(excused(blob, cache.read_blob(&blob).await.map(add).map_err(Error::from))?);
        }
        let responses = match within(sending_time(MAX_BATCH), self.storage().batch_update_blobs(request))
            .await
            .map_err(Error::from)
        {
            Err(Error::Refused(why)) => return Ok(blobs.iter().map(|blob| (*blob, why.clone())).collect()),
            reply => reply?.into_inner().responses,
        };
        for item in responses {
            let blob =
                Digest::required(Some(blobs[0].hash.function()), item.digest.as_ref(), "digest").unwrap_or(blobs[0]);
            failed.extend(excused(blob, item_outcome(item.status).map_err(Error::from))?);
        }
        Ok(failed)
    }

    async fn write_stream(
        &self,
        cache: &Arc<Cache>,
        instance: &Instance,
        limits: Limits,
        blob: Digest,
    ) -> Result<(), Error> {
        let encoding = if limits.streams_zstd && self.compresses { Encoding::Zstd } else { Encoding::Plain };
        let name = format!("{}uploads/{}/{}", instance.prefix(), uuid::Uuid::new_v4(), resource(blob, encoding));
        let (mut content, (sender, mut receiver)) =
            (cache.open_part(&blob, Part::whole(encoding)).await?, tokio::sync::mpsc::channel(2));
        let send = async move {
            let (mut offset, mut next) = (0, Some(content.next().await?.unwrap_or_default()));
            while let Some(data) = next {
                let (write_offset, resource_name) = (offset, name.clone());
                (offset, next) = (offset + data.len() as i64, content.next().await?);
                if sender
                    .send(WriteRequest { resource_name, write_offset, finish_write: next.is_none(), data })
                    .await
                    .is_err()
                {
                    break;
                }
            }
            drop(sender);
            std::future::pending().await
        };
        let mut client = ByteStreamClient::new(self.connection.clone());
        let write =
            within(sending_time(blob.size), client.write(stream::poll_fn(move |context| receiver.poll_recv(context))));
        tokio::select! {
            reply = write => Ok(reply.map(drop)?),
            failure = send => failure,
        }
    }

    /// Results pass as they are, with any fields that we do not know.
    async fn call_action_cache(&self, path: &'static str, request: impl Message) -> Result<Bytes, Status> {
        let mut client = tonic::client::Grpc::new(self.connection.clone()).max_decoding_message_size(LARGEST_MESSAGE);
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
            Err(status) if status.code() == Code::NotFound => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    pub(super) async fn put_result(&self, instance: &Instance, action: &ActionKey, result: Bytes) -> Result<(), Error> {
        let size =
            action.size.ok_or_else(|| Error::Refused("a result that came by HTTP lacks its action's size".into()))?;
        let request = raw::UpdateActionResultRequest {
            instance_name: instance.as_str().into(),
            action_digest: Some(Digest { hash: action.hash, size }.to_wire()),
            action_result: Some(result),
            digest_function: action.hash.function().to_wire(),
        };
        Ok(self
            .call_action_cache("/build.bazel.remote.execution.v2.ActionCache/UpdateActionResult", request)
            .await
            .map(drop)?)
    }
}
