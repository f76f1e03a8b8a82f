//! The Remote Asset API. The messages for directories differ from those for blobs only in their names, so the latter
//! stand for both.

use super::call::Call;
use crate::access::Need;
use crate::api::Api;
use crate::cache::assets::{Asset, Error, Fetch, Name, Qualifiers};
use crate::cache::{Digest, DigestFunction, Instance};
use crate::proto;
use crate::proto::asset::{FetchBlobRequest, FetchBlobResponse, PushBlobRequest, PushBlobResponse};
use prost_types::Timestamp;
use std::sync::Arc;
use std::time::Duration;
use tonic::{Code, Status};

#[derive(PartialEq)]
enum AssetKind {
    Blob,
    Directory,
}

pub async fn fetch_blob(api: Arc<Api>, call: Call, request: FetchBlobRequest) -> Result<FetchBlobResponse, Status> {
    fetch(&api, &call, request, AssetKind::Blob).await
}

pub async fn fetch_directory(
    api: Arc<Api>,
    call: Call,
    request: FetchBlobRequest,
) -> Result<FetchBlobResponse, Status> {
    fetch(&api, &call, request, AssetKind::Directory).await
}

pub async fn push_blob(api: Arc<Api>, call: Call, request: PushBlobRequest) -> Result<PushBlobResponse, Status> {
    push(&api, &call, request, AssetKind::Blob).await
}

pub async fn push_directory(api: Arc<Api>, call: Call, request: PushBlobRequest) -> Result<PushBlobResponse, Status> {
    push(&api, &call, request, AssetKind::Directory).await
}

/// A wrong request fails the call. What goes wrong with the asset itself is in the response's status.
async fn fetch(
    api: &Api,
    call: &Call,
    request: FetchBlobRequest,
    kind: AssetKind,
) -> Result<FetchBlobResponse, Status> {
    let instance = Instance::parse(&request.instance_name)?;
    let qualifiers = Qualifiers::new(request.qualifiers)?;
    let function = DigestFunction::from_wire(request.digest_function)?.unwrap_or(DigestFunction::Sha256);
    let _waiting = call.waiters.add();
    call.record_invocation(api, instance.as_str());

    let is_directory = kind == AssetKind::Directory;
    let fetch = Fetch {
        name: Name { instance, is_directory, uris: request.uris, qualifiers, function },
        oldest: request.oldest_content_accepted.map(since_epoch).unwrap_or_default(),
        timeout: request.timeout.and_then(|timeout| timeout.try_into().ok()),
        may_download: call.caller.permissions.meet(Need::WriteBlobs),
    };
    let mut response = FetchBlobResponse { digest_function: function.to_wire(), ..Default::default() };
    match api.assets.fetch(fetch).await {
        Ok(found) => {
            response.status = Some(proto::status(Code::Ok, ""));
            response.uri = found.uri;
            response.blob_digest = Some(found.digest.to_wire());
        }
        Err(error @ (Error::Invalid(_) | Error::Cache(_))) => return Err(error.into()),
        Err(error) => {
            let status = Status::from(error);
            response.status = Some(proto::status(status.code(), status.message()));
        }
    }
    Ok(response)
}

async fn push(api: &Api, call: &Call, request: PushBlobRequest, kind: AssetKind) -> Result<PushBlobResponse, Status> {
    let instance = Instance::parse(&request.instance_name)?;
    let qualifiers = Qualifiers::new(request.qualifiers)?;
    let function = DigestFunction::from_wire(request.digest_function)?;
    let digest = Digest::required(function, request.blob_digest.as_ref(), "the digest")?;
    call.record_invocation(api, instance.as_str());

    let is_directory = kind == AssetKind::Directory;
    let name = Name { instance, is_directory, uris: request.uris, qualifiers, function: digest.hash.function() };
    let asset = Asset {
        digest: request.blob_digest,
        blobs: request.references_blobs,
        directories: request.references_directories,
        expiry_ms: request.expire_at.map(|time| since_epoch(time).as_millis() as u64),
        ..Default::default()
    };
    api.assets.push(name, asset).await?;
    Ok(PushBlobResponse {})
}

/// A client's timestamp, moved into a range in which no arithmetic with it overflows.
fn since_epoch(time: Timestamp) -> Duration {
    let seconds = time.seconds.clamp(0, 1 << 40);
    let nanos = time.nanos.clamp(0, 999_999_999);
    Duration::new(seconds as u64, nanos as u32)
}
