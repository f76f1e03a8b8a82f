//! The Remote Asset API. The messages for directories differ from those for blobs only in their names.

use super::framing::{self, Call, Reply};
use crate::access::Need;
use crate::api::Api;
use crate::cache::assets::{Asset, Error, Fetch, Name, Qualifiers};
use crate::cache::{Digest, DigestFunction, Instance};
use crate::proto;
use crate::proto::asset::{FetchBlobRequest, FetchBlobResponse, PushBlobRequest, PushBlobResponse};
use prost_types::Timestamp;
use std::sync::Arc;
use std::time::Duration;
use tonic::Status;

fn since_epoch(time: Timestamp) -> Duration {
    Duration::new(time.seconds.clamp(0, 1 << 40) as u64, time.nanos.clamp(0, 999_999_999) as u32)
}

async fn fetch(api: Arc<Api>, mut call: Call, is_directory: bool) -> Reply {
    let request: FetchBlobRequest = call.only_message().await?;
    let (instance, qualifiers) = (Instance::parse(&request.instance_name)?, Qualifiers::new(request.qualifiers)?);
    let function = DigestFunction::from_wire(request.digest_function)?.unwrap_or(DigestFunction::Sha256);
    let (_waiting, _) = (call.waiters.add(), call.recorder(&api, instance.as_str()));
    let fetched = api.assets.fetch(Fetch {
        name: Name { instance, is_directory, uris: request.uris, qualifiers, function },
        oldest: request.oldest_content_accepted.map(since_epoch).unwrap_or_default(),
        timeout: request.timeout.and_then(|time| time.try_into().ok()),
        may_download: call.caller.permissions.meet(Need::WriteBlobs),
    });
    let (status, (uri, digest)) = match fetched.await {
        Ok(found) => (Status::ok(""), Some(found).unzip()),
        Err(error @ (Error::Invalid(_) | Error::Cache(_))) => return Err(error.into()),
        Err(error) => (error.into(), (None, None)),
    };
    framing::reply(&FetchBlobResponse {
        status: Some(proto::status(status.code(), status.message())),
        uri: uri.unwrap_or_default(),
        blob_digest: digest.map(Digest::to_wire),
        digest_function: function.to_wire(),
        ..Default::default()
    })
}

async fn push(api: Arc<Api>, mut call: Call, is_directory: bool) -> Reply {
    let request: PushBlobRequest = call.only_message().await?;
    let (instance, qualifiers) = (Instance::parse(&request.instance_name)?, Qualifiers::new(request.qualifiers)?);
    let digest = Digest::required(
        DigestFunction::from_wire(request.digest_function)?,
        request.blob_digest.as_ref(),
        "the digest",
    )?;
    call.recorder(&api, instance.as_str());
    let asset = Asset {
        digest: request.blob_digest,
        blobs: request.references_blobs,
        directories: request.references_directories,
        expiry_ms: request.expire_at.map(|time| since_epoch(time).as_millis() as u64),
        ..Default::default()
    };
    api.assets
        .push(Name { instance, is_directory, uris: request.uris, qualifiers, function: digest.hash.function() }, asset)
        .await?;
    framing::reply(&PushBlobResponse {})
}

pub async fn fetch_blob(api: Arc<Api>, call: Call) -> Reply {
    fetch(api, call, false).await
}

pub async fn fetch_directory(api: Arc<Api>, call: Call) -> Reply {
    fetch(api, call, true).await
}

pub async fn push_blob(api: Arc<Api>, call: Call) -> Reply {
    push(api, call, false).await
}

pub async fn push_directory(api: Arc<Api>, call: Call) -> Reply {
    push(api, call, true).await
}
