//! The ContentAddressableStorage service: which blobs are missing, batches of small blobs, trees and chunks.

use super::call::Call;
use super::errors::ItemStatuses;
use super::framing::{Framed, ResponseStream};
use crate::api::Api;
use crate::cache::{Digest, DigestFunction, EncodedContent, Encoding, Error, Incoming, Instance, MAX_BATCH};
use crate::history::Recorder;
use crate::proto::reapi::compressor::Value as Compressor;
use crate::proto::reapi::{
    BatchReadBlobsRequest, BatchReadBlobsResponse, BatchUpdateBlobsRequest, BatchUpdateBlobsResponse,
    FindMissingBlobsRequest, FindMissingBlobsResponse, GetTreeRequest, GetTreeResponse, SpliceBlobRequest,
    SpliceBlobResponse, SplitBlobRequest, SplitBlobResponse, batch_read_blobs_response, batch_update_blobs_request,
    batch_update_blobs_response,
};
use bytes::Bytes;
use futures_util::stream;
use std::sync::Arc;
use tonic::Status;

/// The two fields that every request of this service has, in checked types, and the call's recorder.
struct CasCall {
    instance: Instance,
    function: Option<DigestFunction>,
    recorder: Option<Recorder>,
}

impl CasCall {
    /// Parses the fields, and files the call's invocation in the history.
    fn begin(api: &Api, call: &Call, instance: &str, function: i32) -> Result<Self, Error> {
        let instance = Instance::parse(instance)?;
        let recorder = call.recorder(api, instance.as_str());
        let function = DigestFunction::from_wire(function)?;
        Ok(Self { instance, function, recorder })
    }
}

/// Adds up the sizes of a batch's blobs, and refuses a batch that is too large.
fn check_batch_size(sizes: impl Iterator<Item = u64>) -> Result<u64, Status> {
    let total = sizes.fold(0, u64::saturating_add);
    if total > MAX_BATCH {
        return Err(Status::invalid_argument(format!(
            "the batch has {total} bytes; the limit (max_batch_total_size_bytes) is {MAX_BATCH}: split it, or use ByteStream"
        )));
    }
    Ok(total)
}

pub async fn find_missing(
    api: Arc<Api>,
    call: Call,
    request: FindMissingBlobsRequest,
) -> Result<FindMissingBlobsResponse, Status> {
    let CasCall { function, .. } = CasCall::begin(&api, &call, &request.instance_name, request.digest_function)?;
    let missing_blob_digests =
        api.cache.local().find_missing(request.blob_digests, |wire| Digest::from_wire(function, wire)).await?;
    Ok(FindMissingBlobsResponse { missing_blob_digests })
}

pub async fn batch_update(
    api: Arc<Api>,
    call: Call,
    request: BatchUpdateBlobsRequest,
) -> Result<BatchUpdateBlobsResponse, Status> {
    let CasCall { instance, function, recorder } =
        CasCall::begin(&api, &call, &request.instance_name, request.digest_function)?;
    let total_size = check_batch_size(request.requests.iter().map(|item| item.data.len() as u64))?;
    if let Some(recorder) = recorder {
        recorder.bytes_written(total_size as usize);
    }

    // A malformed item gets its status at once. Each of the others has a blob, and gets its status from storing that.
    let mut statuses = ItemStatuses::default();
    let mut responses = Vec::with_capacity(request.requests.len());
    let mut blobs = Vec::new();
    for mut item in request.requests {
        let status = match take_blob(function, &mut item) {
            Ok(blob) => {
                blobs.push(blob);
                None
            }
            Err(error) => Some(statuses.for_outcome(Some(&error))),
        };
        responses.push(batch_update_blobs_response::Response { digest: item.digest, status });
    }

    let outcomes = api.cache.put_blobs(&instance, blobs).await;
    let unanswered = responses.iter_mut().filter(|response| response.status.is_none());
    for (response, outcome) in unanswered.zip(outcomes) {
        response.status = Some(statuses.for_outcome(outcome.err().as_deref()));
    }
    Ok(BatchUpdateBlobsResponse { responses })
}

/// Checks one item of a batch, and takes its data out.
fn take_blob(
    function: Option<DigestFunction>,
    item: &mut batch_update_blobs_request::Request,
) -> Result<Incoming, Error> {
    let digest = Digest::required(function, item.digest.as_ref(), "digest")?;
    let encoding = match Compressor::try_from(item.compressor) {
        Ok(Compressor::Identity) => Encoding::Plain,
        Ok(Compressor::Zstd) => Encoding::Zstd,
        _ => return Err(Error::Invalid(format!("the compressor {} is not supported; zstd is", item.compressor))),
    };
    Ok(Incoming { digest, data: std::mem::take(&mut item.data), encoding })
}

pub async fn batch_read(
    api: Arc<Api>,
    call: Call,
    request: BatchReadBlobsRequest,
) -> Result<Framed<BatchReadBlobsResponse>, Status> {
    let CasCall { instance, function, recorder } =
        CasCall::begin(&api, &call, &request.instance_name, request.digest_function)?;
    check_batch_size(request.digests.iter().map(|digest| digest.size_bytes.max(0) as u64))?;
    let valid_digests = request.digests.iter().filter_map(|wire| Digest::from_wire(function, wire).ok());
    let reader = api.cache.read_batch(&instance, valid_digests).await;

    // Native objects may turn out larger than the client knew, so the real sizes are added up too.
    let mut room = MAX_BATCH;
    let mut digests = Vec::with_capacity(request.digests.len());
    for wire in &request.digests {
        let mut digest = Digest::from_wire(function, wire).map(|digest| reader.sized(digest));
        match &digest {
            Ok(fitting) if fitting.size <= room => room -= fitting.size,
            Ok(_) => digest = Err(Error::BatchFull),
            Err(_) => {}
        }
        digests.push(digest);
    }
    let memory = api.memory.reserve(MAX_BATCH - room).await.map_err(Error::from)?;

    let accepts_zstd = request.acceptable_compressors.contains(&(Compressor::Zstd as i32));
    let accepted = if accepts_zstd { Encoding::Zstd } else { Encoding::Plain };
    let mut statuses = ItemStatuses::default();
    let mut responses = Vec::with_capacity(request.digests.len());
    for (wire, digest) in request.digests.into_iter().zip(digests) {
        let found = match digest {
            Ok(digest) => reader.read(&digest, accepted).await,
            Err(error) => Err(error),
        };
        let status = Some(statuses.for_outcome(found.as_ref().err()));
        let nothing = EncodedContent { data: Bytes::new(), encoding: Encoding::Plain };
        let EncodedContent { data, encoding } = found.unwrap_or(nothing);
        let compressor = match encoding {
            Encoding::Plain => Compressor::Identity as i32,
            Encoding::Zstd => Compressor::Zstd as i32,
        };
        responses.push(batch_read_blobs_response::Response { digest: Some(wire), data, status, compressor });
    }
    if let Some(recorder) = recorder {
        recorder.bytes_read(responses.iter().map(|response| response.data.len()).sum());
    }
    Ok(Framed::encode(&BatchReadBlobsResponse { responses }).holding(memory))
}

pub async fn get_tree(
    api: Arc<Api>,
    call: Call,
    request: GetTreeRequest,
) -> Result<impl ResponseStream<Framed<GetTreeResponse>>, Status> {
    let CasCall { instance, function, .. } =
        CasCall::begin(&api, &call, &request.instance_name, request.digest_function)?;
    let root = Digest::required(function, request.root_digest.as_ref(), "root_digest")?;
    let page_size = request.page_size.try_into().map_err(|_| Status::invalid_argument("page_size is negative"))?;
    let pages = api.cache.tree_pages(&instance, root, page_size, &request.page_token).await?;
    Ok(stream::try_unfold(pages, async |mut pages| {
        let Some(page) = pages.next().await? else { return Ok(None) };
        let response = Framed::encode(&page.response).holding(page.memory);
        Ok(Some((response, pages)))
    }))
}

pub async fn split(api: Arc<Api>, call: Call, request: SplitBlobRequest) -> Result<SplitBlobResponse, Status> {
    let CasCall { instance, function, .. } =
        CasCall::begin(&api, &call, &request.instance_name, request.digest_function)?;
    let blob = Digest::required(function, request.blob_digest.as_ref(), "blob_digest")?;
    Ok(api.cache.split(&instance, &blob, request.chunking_function).await?)
}

pub async fn splice(api: Arc<Api>, call: Call, request: SpliceBlobRequest) -> Result<SpliceBlobResponse, Status> {
    let CasCall { instance, function, .. } =
        CasCall::begin(&api, &call, &request.instance_name, request.digest_function)?;
    let blob = Digest::required(function, request.blob_digest.as_ref(), "blob_digest")?;
    let mut chunks = Vec::with_capacity(request.chunk_digests.len());
    for wire in &request.chunk_digests {
        chunks.push(Digest::from_wire(Some(blob.hash.function()), wire)?);
    }
    api.cache.splice(&instance, &blob, &chunks, request.chunking_function).await?;
    Ok(SpliceBlobResponse { blob_digest: request.blob_digest })
}
