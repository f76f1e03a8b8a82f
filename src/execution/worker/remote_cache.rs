//! Moves blobs between a worker's own cache and the daemon's.

use crate::base::connection::Connection;
use crate::cache::{Cache, Digest, DigestFunction, Encoding, Incoming, Instance, Item, MAX_BATCH};
use crate::execution::Error;
use crate::proto::bytestream::{ReadRequest, WriteRequest, byte_stream_client::ByteStreamClient};
use crate::proto::reapi::{self, content_addressable_storage_client::ContentAddressableStorageClient as Storage};
use futures_util::{StreamExt, TryStreamExt, stream};
use std::sync::Arc;
use std::time::Duration;
use tonic::{Code, Status};

/// A larger blob gets a stream of its own.
const BATCHED: u64 = MAX_BATCH / 4;
/// What a blob's digest and status take in a batch.
const ITEM_OVERHEAD: u64 = 256;
const GUESSED_SIZE: u64 = 16 << 10;
const PARALLEL: usize = 4;
const FIND_MISSING: usize = 10_000;
/// A transfer is tried again for this long, which lets the daemon restart.
const OUTAGE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct RemoteCache {
    pub connection: Connection,
    pub instance: Instance,
}

enum Failure {
    Call(Status),
    Own(Error),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Own(error.into())
    }
}

async fn persist<T>(what: &str, transfer: impl AsyncFn() -> Result<T, Failure>) -> Result<T, Error> {
    let deadline = tokio::time::Instant::now() + OUTAGE;
    loop {
        let status = match transfer().await {
            Ok(value) => return Ok(value),
            Err(Failure::Own(error)) => return Err(error),
            Err(Failure::Call(status)) => status,
        };
        let message = format!("the worker cannot {what}: {}", status.message());
        match status.code() {
            Code::ResourceExhausted | Code::InvalidArgument => return Err(Error::Exhausted(message)),
            Code::PermissionDenied | Code::Unauthenticated => return Err(Error::Failed(message)),
            _ if tokio::time::Instant::now() > deadline => return Err(Error::Failed(message)),
            _ => tokio::time::sleep(Duration::from_millis(500)).await,
        }
    }
}

/// Each group is a batch, or one blob that is too large for one. The order stays.
fn groups(blobs: Vec<Digest>) -> Vec<Vec<Digest>> {
    let (mut groups, mut room) = (Vec::<Vec<_>>::new(), 0);
    for blob in blobs {
        let size = match blob.size {
            _ if blob.is_size_unknown() => GUESSED_SIZE,
            ..=BATCHED => blob.size + ITEM_OVERHEAD,
            _ => MAX_BATCH,
        };
        match groups.last_mut().filter(|_| size <= room) {
            Some(group) => group.push(blob),
            None => {
                groups.push(vec![blob]);
                room = MAX_BATCH;
            }
        }
        room -= size;
    }
    groups
}

fn item_outcome(status: Option<crate::proto::rpc::Status>) -> Result<(), Status> {
    status
        .filter(|status| status.code != 0)
        .map_or(Ok(()), |status| Err(Status::new(status.code.into(), status.message)))
}

impl RemoteCache {
    /// Fails with all blobs that the daemon lacks too.
    pub async fn fetch(&self, cache: &Arc<Cache>, blobs: Vec<Digest>) -> Result<(), Error> {
        let fetch = async |group: Vec<Digest>| {
            let transfer = async || match group[..] {
                [blob] if blob.size > BATCHED => self.read_large(cache, blob).await,
                _ => self.read_batch(cache, &group).await,
            };
            persist("fetch its inputs", transfer).await
        };
        let missing: Vec<_> = stream::iter(groups(blobs)).map(fetch).buffer_unordered(PARALLEL).try_concat().await?;
        if missing.is_empty() { Ok(()) } else { Err(Error::Missing(missing)) }
    }

    async fn read_batch(&self, cache: &Arc<Cache>, blobs: &[Digest]) -> Result<Vec<Digest>, Failure> {
        let function = blobs.first().map(|blob| blob.hash.function());
        let request = reapi::BatchReadBlobsRequest {
            instance_name: self.instance.as_str().into(),
            digests: blobs.iter().map(|blob| blob.to_wire()).collect(),
            acceptable_compressors: vec![reapi::compressor::Value::Zstd as i32],
            digest_function: function.map_or(0, DigestFunction::to_wire),
        };
        let reply = Storage::new(self.connection.clone()).batch_read_blobs(request).await.map_err(Failure::Call)?;
        let (mut found, mut missing) = (Vec::new(), Vec::new());
        for item in reply.into_inner().responses {
            let digest = Digest::required(function, item.digest.as_ref(), "digest")?;
            let encoding = if item.compressor == 0 { Encoding::Plain } else { Encoding::Zstd };
            match item_outcome(item.status) {
                Ok(()) => found.push(Incoming { digest, data: item.data, encoding }),
                Err(status) if status.code() == Code::NotFound => missing.push(digest),
                Err(status) if status.code() == Code::ResourceExhausted => {
                    missing.extend(self.read_large(cache, digest).await?)
                }
                Err(status) => return Err(Failure::Call(status)),
            }
        }
        cache
            .put_blobs(found)
            .await
            .into_iter()
            .try_for_each(|outcome| outcome.map_err(|error| Error::from(&*error)))?;
        Ok(missing)
    }

    async fn read_large(&self, cache: &Arc<Cache>, blob: Digest) -> Result<Vec<Digest>, Failure> {
        let request =
            ReadRequest { resource_name: format!("{}blobs/{blob}", self.instance.prefix()), ..Default::default() };
        let mut pieces = match ByteStreamClient::new(self.connection.clone()).read(request).await {
            Err(status) if status.code() == Code::NotFound => return Ok(vec![blob]),
            reply => reply.map_err(Failure::Call)?.into_inner(),
        };
        let mut upload = cache.upload(Item::Blob(blob), Encoding::Plain)?;
        while let Some(piece) = pieces.message().await.map_err(Failure::Call)? {
            upload.write(piece.data).await?;
        }
        upload.finish().await?;
        Ok(Vec::new())
    }

    pub async fn upload(&self, cache: &Arc<Cache>, blobs: Vec<Digest>) -> Result<(), Error> {
        const WHAT: &str = "upload its outputs";
        let mut missing = Vec::new();
        for blobs in blobs.chunks(FIND_MISSING) {
            missing.extend(persist(WHAT, async || self.find_missing(blobs).await).await?);
        }
        let upload = async |group: Vec<Digest>| {
            let transfer = async || match group[..] {
                [blob] if blob.size > BATCHED => self.write_large(cache, blob).await,
                _ => self.write_batch(cache, &group).await,
            };
            persist(WHAT, transfer).await
        };
        // A native tree is refused until all below it is there.
        let (trees, others) = missing.into_iter().partition(|blob| blob.hash.is_native_tree());
        stream::iter(groups(others)).map(&upload).buffer_unordered(PARALLEL).try_collect::<()>().await?;
        stream::iter(groups(trees)).then(&upload).try_collect().await
    }

    async fn find_missing(&self, blobs: &[Digest]) -> Result<Vec<Digest>, Failure> {
        let function = blobs.first().map(|blob| blob.hash.function());
        let request = reapi::FindMissingBlobsRequest {
            instance_name: self.instance.as_str().into(),
            blob_digests: blobs.iter().map(|blob| blob.to_wire()).collect(),
            digest_function: function.map_or(0, DigestFunction::to_wire),
        };
        let reply = Storage::new(self.connection.clone()).find_missing_blobs(request).await.map_err(Failure::Call)?;
        Ok(reply
            .get_ref()
            .missing_blob_digests
            .iter()
            .map(|wire| Digest::from_wire(function, wire))
            .collect::<Result<_, _>>()?)
    }

    async fn write_batch(&self, cache: &Arc<Cache>, blobs: &[Digest]) -> Result<(), Failure> {
        let mut request =
            reapi::BatchUpdateBlobsRequest { instance_name: self.instance.as_str().into(), ..Default::default() };
        for blob in blobs {
            let data = cache.read_blob(blob).await?;
            request.requests.push(reapi::batch_update_blobs_request::Request {
                digest: Some(blob.to_wire()),
                data,
                compressor: 0,
            });
            request.digest_function = blob.hash.function().to_wire();
        }
        let reply = Storage::new(self.connection.clone()).batch_update_blobs(request).await.map_err(Failure::Call)?;
        reply.into_inner().responses.into_iter().try_for_each(|item| item_outcome(item.status)).map_err(Failure::Call)
    }

    async fn write_large(&self, cache: &Arc<Cache>, blob: Digest) -> Result<(), Failure> {
        let name = format!("{}uploads/{}/blobs/{blob}", self.instance.prefix(), uuid::Uuid::new_v4());
        let (mut content, (sender, mut receiver)) = (cache.open_plain(&blob).await?, tokio::sync::mpsc::channel(2));
        let send = async move {
            let mut offset = 0;
            while let Some(data) = content.next().await? {
                let (write_offset, resource_name) = (offset as i64, name.clone());
                offset += data.len() as u64;
                if sender
                    .send(WriteRequest { resource_name, write_offset, finish_write: offset == blob.size, data })
                    .await
                    .is_err()
                {
                    break;
                }
            }
            std::future::pending().await
        };
        let mut client = ByteStreamClient::new(self.connection.clone());
        tokio::select! {
            reply = client.write(stream::poll_fn(move |context| receiver.poll_recv(context))) => reply.map(drop).map_err(Failure::Call),
            failure = send => failure,
        }
    }
}
