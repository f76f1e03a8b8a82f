use super::errors::ItemStatuses;
use super::framing::{self, Call, Framed, Reply};
use crate::api::Api;
use crate::cache::{Digest, DigestFunction, Encoding, Error, Incoming, Instance, MAX_BATCH};
use crate::history::Recorder;
use crate::proto::reapi::{
    self, batch_read_blobs_response, batch_update_blobs_response, compressor::Value as Compressor,
};
use futures_util::stream;
use std::sync::Arc;
use tonic::{Code, Status};

/// Takes the two fields that every request of this service has.
fn begin(
    api: &Api,
    call: &Call,
    instance: &str,
    function: i32,
) -> Result<(Instance, Option<DigestFunction>, Option<Recorder>), Error> {
    let instance = Instance::parse(instance)?;
    let recorder = call.recorder(api, instance.as_str());
    Ok((instance, DigestFunction::from_wire(function)?, recorder))
}

fn batch_size(sizes: impl Iterator<Item = u64>) -> Result<u64, Status> {
    match sizes.fold(0, u64::saturating_add) {
        total @ ..=MAX_BATCH => Ok(total),
        total => Err(Status::invalid_argument(format!(
            "the batch has {total} bytes; the limit (max_batch_total_size_bytes) is {MAX_BATCH}: split it, or use ByteStream"
        ))),
    }
}

pub async fn find_missing(api: Arc<Api>, mut call: Call) -> Reply {
    let request: reapi::FindMissingBlobsRequest = call.only_message().await?;
    let (_, function, _) = begin(&api, &call, &request.instance_name, request.digest_function)?;
    let missing_blob_digests =
        api.cache.local().find_missing(request.blob_digests, |wire| Digest::from_wire(function, wire)).await?;
    framing::reply(&reapi::FindMissingBlobsResponse { missing_blob_digests })
}

pub async fn batch_update(api: Arc<Api>, mut call: Call) -> Reply {
    let request: reapi::BatchUpdateBlobsRequest = call.oversized_is(Code::InvalidArgument).only_message().await?;
    let (instance, function, recorder) = begin(&api, &call, &request.instance_name, request.digest_function)?;
    let total = batch_size(request.requests.iter().map(|item| item.data.len() as u64))?;
    recorder.inspect(|recorder| recorder.bytes_written(total as usize));
    let mut statuses = ItemStatuses::default();
    let (mut responses, mut blobs) = (Vec::with_capacity(request.requests.len()), Vec::new());
    for reapi::batch_update_blobs_request::Request { digest: wire, data, compressor } in request.requests {
        let parsed = Digest::required(function, wire.as_ref(), "digest").and_then(|digest| {
            let encoding = match Compressor::try_from(compressor) {
                Ok(Compressor::Identity) => Encoding::Plain,
                Ok(Compressor::Zstd) => Encoding::Zstd,
                _ => return Err(Error::Invalid(format!("the compressor {compressor} is not supported; zstd is"))),
            };
            blobs.push(Incoming { digest, data, encoding });
            Ok(())
        });
        let status = parsed.err().and_then(|error| statuses.next(Some(&error)));
        responses.push(batch_update_blobs_response::Response { digest: wire, status });
    }
    let outcomes = api.cache.put_blobs(&instance, blobs).await;
    for (response, outcome) in responses.iter_mut().filter(|response| response.status.is_none()).zip(outcomes) {
        response.status = statuses.next(outcome.err().as_deref());
    }
    framing::reply(&reapi::BatchUpdateBlobsResponse { responses })
}

pub async fn batch_read(api: Arc<Api>, mut call: Call) -> Reply {
    let request: reapi::BatchReadBlobsRequest = call.oversized_is(Code::InvalidArgument).only_message().await?;
    let (instance, function, recorder) = begin(&api, &call, &request.instance_name, request.digest_function)?;
    batch_size(request.digests.iter().map(|digest| digest.size_bytes.max(0) as u64))?;
    let asked = request.digests.iter().flat_map(|wire| Digest::from_wire(function, wire));
    let reader = api.cache.read_batch(&instance, asked).await;
    // Native objects may turn out larger than the client knew.
    let mut room = MAX_BATCH;
    let fit = |wire| {
        let digest = reader.sized(Digest::from_wire(function, wire)?);
        room = room.checked_sub(digest.size).ok_or(Error::BatchFull)?;
        Ok(digest)
    };
    let digests: Vec<Result<Digest, Error>> = request.digests.iter().map(fit).collect();
    let memory = api.memory.reserve(MAX_BATCH - room).await.map_err(Error::from)?;
    let takes_zstd = request.acceptable_compressors.contains(&(Compressor::Zstd as i32));
    let accepted = if takes_zstd { Encoding::Zstd } else { Encoding::Plain };
    let (mut responses, mut statuses) = (Vec::with_capacity(request.digests.len()), ItemStatuses::default());
    for (wire, digest) in request.digests.into_iter().zip(digests) {
        let found = async { reader.read(&digest?, accepted).await }.await;
        let status = statuses.next(found.as_ref().err());
        let (data, encoding) = found.unwrap_or((Default::default(), Encoding::Plain));
        let compressor = if encoding == Encoding::Zstd { Compressor::Zstd } else { Compressor::Identity } as i32;
        responses.push(batch_read_blobs_response::Response { digest: Some(wire), data, status, compressor });
    }
    recorder.inspect(|recorder| recorder.bytes_read(responses.iter().map(|item| item.data.len()).sum()));
    Framed::message(&reapi::BatchReadBlobsResponse { responses }).holding(memory).reply()
}

pub async fn get_tree(api: Arc<Api>, mut call: Call) -> Reply {
    let request: reapi::GetTreeRequest = call.only_message().await?;
    let (instance, function, _) = begin(&api, &call, &request.instance_name, request.digest_function)?;
    let root = Digest::required(function, request.root_digest.as_ref(), "root_digest")?;
    let page_size = request.page_size.try_into().map_err(|_| Status::invalid_argument("page_size is negative"))?;
    let pages = api.cache.tree_pages(&instance, root, page_size, &request.page_token).await?;
    framing::reply_stream(stream::try_unfold(pages, async |mut pages| {
        Ok(pages.next().await?.map(|(page, memory)| (Framed::message(&page).holding(memory), pages)))
    }))
}

pub async fn split(api: Arc<Api>, mut call: Call) -> Reply {
    let request: reapi::SplitBlobRequest = call.only_message().await?;
    let (instance, function, _) = begin(&api, &call, &request.instance_name, request.digest_function)?;
    let blob = Digest::required(function, request.blob_digest.as_ref(), "blob_digest")?;
    framing::reply(&api.cache.split(&instance, &blob, request.chunking_function).await?)
}

pub async fn splice(api: Arc<Api>, mut call: Call) -> Reply {
    let request: reapi::SpliceBlobRequest = call.only_message().await?;
    let (instance, function, _) = begin(&api, &call, &request.instance_name, request.digest_function)?;
    let blob = Digest::required(function, request.blob_digest.as_ref(), "blob_digest")?;
    let chunks = request.chunk_digests.iter().map(|chunk| Digest::from_wire(Some(blob.hash.function()), chunk));
    api.cache.splice(&instance, &blob, &chunks.collect::<Result<Vec<_>, _>>()?, request.chunking_function).await?;
    framing::reply(&reapi::SpliceBlobResponse { blob_digest: request.blob_digest })
}
