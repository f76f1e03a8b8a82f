//! A client of the Remote Asset API.

pub use crate::support::mock_server::*;
pub use crate::support::*;
pub use bazel_remote_apis::build::bazel::remote::asset::v1 as asset;
pub use bazel_remote_apis::google::protobuf::Timestamp;

use asset::{fetch_client::FetchClient, push_client::PushClient};
use base64::Engine;
use bazel_remote_apis::google::rpc;

pub type Pairs<'a> = &'a [(&'a str, &'a str)];

pub fn qualifiers(pairs: Pairs<'_>) -> Vec<asset::Qualifier> {
    pairs.iter().map(|&(name, value)| asset::Qualifier { name: name.into(), value: value.into() }).collect()
}

pub fn wanting(uris: &[&str], pairs: Pairs<'_>) -> asset::FetchBlobRequest {
    asset::FetchBlobRequest { uris: job::strings(uris), qualifiers: qualifiers(pairs), ..Default::default() }
}

pub fn naming(uris: &[&str], pairs: Pairs<'_>, blob: &Blob) -> asset::PushBlobRequest {
    let (uris, blob_digest) = (job::strings(uris), Some(blob.digest.clone()));
    asset::PushBlobRequest { uris, qualifiers: qualifiers(pairs), blob_digest, ..Default::default() }
}

pub fn sri(blob: &Blob) -> String {
    let hash = base64::engine::general_purpose::STANDARD.encode(const_hex::decode(&blob.digest.hash).unwrap());
    format!("{}-{hash}", blob.function.as_str_name().to_lowercase())
}

pub fn in_hours(hours: i64) -> Option<Timestamp> {
    Some(Timestamp { seconds: crate::history::fixtures::now() + hours * 3600, nanos: 0 })
}

fn outcome(status: Option<rpc::Status>, digest: Option<re::Digest>) -> Result<re::Digest, Status> {
    match item_code(&status) {
        Code::Ok => Ok(digest.unwrap()),
        code => Err(Status::new(code, status.unwrap().message)),
    }
}

impl Client {
    /// The outer error is the call's, and the inner one the reply's.
    pub async fn try_fetch(&self, request: asset::FetchBlobRequest) -> Result<Result<re::Digest, Status>, Status> {
        let reply = FetchClient::new(self.channel.clone()).fetch_blob(self.request(request)).await?.into_inner();
        Ok(outcome(reply.status, reply.blob_digest))
    }

    pub async fn fetch_asset(&self, uris: &[&str], pairs: Pairs<'_>) -> Result<re::Digest, Status> {
        self.try_fetch(wanting(uris, pairs)).await.unwrap()
    }

    pub async fn push(&self, request: asset::PushBlobRequest) -> Result<(), Status> {
        PushClient::new(self.channel.clone()).push_blob(self.request(request)).await.map(drop)
    }

    pub async fn push_directory(&self, uri: &str, root: &Blob) {
        let (uris, root_directory_digest) = (vec![uri.into()], Some(root.digest.clone()));
        let request = asset::PushDirectoryRequest { uris, root_directory_digest, ..Default::default() };
        PushClient::new(self.channel.clone()).push_directory(request).await.unwrap();
    }

    pub async fn fetch_directory(&self, uri: &str) -> Result<re::Digest, Status> {
        let request = asset::FetchDirectoryRequest { uris: vec![uri.into()], ..Default::default() };
        let reply = FetchClient::new(self.channel.clone()).fetch_directory(request).await.unwrap().into_inner();
        outcome(reply.status, reply.root_directory_digest)
    }
}
