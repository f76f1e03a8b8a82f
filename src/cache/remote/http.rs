//! A cache of files, `[INSTANCE/]ac/HASH` and `cas/HASH`: on an HTTP server, as bazel-remote has them, or in an S3 bucket.

use super::{CHAIN_HEADER, Error, PROBE_HEADER, Remote, excused, sending_time};
use crate::base::http_client::{self, Body, HttpClient, STALL, next_piece};
use crate::base::size::MIB;
use crate::cache::{ActionKey, Cache, Digest, DigestFunction, Encoding, Hash, Instance, Item};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use rusty_s3::{Bucket, Credentials, S3Action};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use url::Url;

const PARALLEL: usize = 16;
/// Each takes a connection.
const MOST_READS: usize = 128;
const LARGEST_RESULT: usize = 16 * MIB as usize;
/// A transfer need only begin within it.
const SIGNATURE_LIFE: Duration = Duration::from_secs(900);

pub struct S3 {
    pub bucket: Bucket,
    /// Empty, or ending in a slash.
    pub prefix: String,
    pub credentials: Option<Credentials>,
}

enum Place {
    Server(Url),
    Bucket(S3),
}

pub struct HttpCache {
    client: HttpClient,
    place: Place,
    headers: HeaderMap,
    reads: Semaphore,
}

fn blob_path(hash: &Hash) -> Vec<String> {
    vec!["cas".into(), hash.hex()]
}

/// An instance's name must not lead to other files of the server.
fn result_path(instance: &Instance, action: &ActionKey) -> Result<Vec<String>, Error> {
    let segments = instance.as_str().split('/').filter(|_| !instance.as_str().is_empty());
    if segments.clone().any(|segment| matches!(segment, "" | "." | "..")) {
        return Err(Error::Refused("the instance's name cannot be part of a path".into()));
    }
    Ok(segments.chain(["ac", &action.hash.hex()]).map(String::from).collect())
}

impl HttpCache {
    pub fn on_server(client: HttpClient, url: Url, headers: HeaderMap) -> Self {
        Self { client, place: Place::Server(url), headers, reads: Semaphore::new(MOST_READS) }
    }

    pub fn in_bucket(client: HttpClient, bucket: S3) -> Self {
        Self { client, place: Place::Bucket(bucket), headers: HeaderMap::new(), reads: Semaphore::new(MOST_READS) }
    }

    fn url(&self, method: &Method, path: &[String]) -> Url {
        let S3 { bucket, prefix, credentials } = match &self.place {
            Place::Bucket(bucket) => bucket,
            Place::Server(base) => {
                let mut url = base.clone();
                // It fails only for a URL such as mailto:.
                let _ = url.path_segments_mut().map(|mut segments| _ = segments.pop_if_empty().extend(path));
                return url;
            }
        };
        let (object, credentials) = (format!("{prefix}{}", path.join("/")), credentials.as_ref());
        match *method {
            Method::PUT => bucket.put_object(credentials, &object).sign(SIGNATURE_LIFE),
            Method::HEAD => bucket.head_object(credentials, &object).sign(SIGNATURE_LIFE),
            _ => bucket.get_object(credentials, &object).sign(SIGNATURE_LIFE),
        }
    }

    /// The reply is a success, or 404 to what is not a PUT.
    async fn send(
        &self,
        method: Method,
        path: &[String],
        mut headers: HeaderMap,
        content: Option<(Body, u64)>,
    ) -> Result<Response<Incoming>, Error> {
        let (url, is_put) = (self.url(&method, path), content.is_some());
        headers.extend(self.headers.clone());
        headers.extend(content.as_ref().map(|(_, size)| (header::CONTENT_LENGTH, (*size).into())));
        let (body, size) = content.unwrap_or((http_client::whole(""), 0));
        let reply = self
            .client
            .send(method, &url, headers, body, if is_put { sending_time(size) } else { STALL })
            .await
            .map_err(Error::Down)?;
        let answer = format!("it answers HTTP {}", reply.status());
        match reply.status().as_u16() {
            200..300 => Ok(reply),
            404 if !is_put => Ok(reply),
            401 => Err(Error::Denied("HTTP 401")),
            403 => Err(Error::Denied("HTTP 403")),
            400 if !is_put && matches!(self.place, Place::Bucket(_)) => {
                Err(Error::Denied("HTTP 400, as for an expired token or the wrong upstream.s3.region"))
            }
            400 | 409 | 413 | 414 | 415 | 422 => Err(Error::Refused(answer)),
            429 | 507 => Err(Error::Full(answer)),
            _ => Err(Error::Down(answer)),
        }
    }

    /// It asks for the empty blob, which a buildyard has without asking its own upstream.
    pub(super) async fn probe(&self, role: &'static str) -> Result<String, Error> {
        let headers =
            [(header::HeaderName::from_static(PROBE_HEADER), HeaderValue::from_static(role))].into_iter().collect();
        let mut reply =
            self.send(Method::GET, &blob_path(&Digest::of(DigestFunction::Sha256, b"").hash), headers, None).await?;
        let start = next_piece(reply.body_mut()).await.map_err(Error::Down)?.unwrap_or_default();
        if matches!(self.place, Place::Bucket(_)) && String::from_utf8_lossy(&start).contains("NoSuchBucket") {
            return Err(Error::Down("there is no such bucket".into()));
        }
        Ok(reply.headers().get(CHAIN_HEADER).and_then(|value| value.to_str().ok()).unwrap_or_default().into())
    }

    pub(super) async fn read(&self, remote: &Remote, hash: Hash, item: Item) -> Result<bool, Error> {
        let (_turn, mut upload) = (self.reads.acquire().await, remote.cache.upload(item, Encoding::Plain)?);
        let mut reply = self.send(Method::GET, &blob_path(&hash), HeaderMap::new(), None).await?;
        if reply.status() == StatusCode::NOT_FOUND {
            return Ok(false);
        }
        while let Some(piece) = next_piece(reply.body_mut()).await.map_err(Error::Down)? {
            if let Err(error) = upload.write(piece).await {
                return remote.arrived(&hash, Err(error.into()));
            }
        }
        remote.arrived(&hash, upload.finish().await.map_err(Arc::new))
    }

    pub(super) async fn fetch(&self, remote: &Remote, blobs: Vec<Digest>) -> Result<Vec<Digest>, Error> {
        let read = async |blob: Digest| {
            Ok(Vec::from_iter((!self.read(remote, blob.hash, Item::Blob(blob)).await?).then_some(blob)))
        };
        stream::iter(blobs).map(read).buffer_unordered(PARALLEL).try_concat().await
    }

    pub(super) async fn find_missing(&self, blobs: &[Digest]) -> Result<HashSet<Hash>, Error> {
        let ask =
            async |blob: Digest| match self.send(Method::HEAD, &blob_path(&blob.hash), HeaderMap::new(), None).await {
                Ok(reply) if reply.status().is_success() => Ok(HashSet::new()),
                Ok(_) | Err(Error::Refused(_)) => Ok([blob.hash].into_iter().collect()),
                Err(error) => Err(error),
            };
        stream::iter(blobs.to_vec()).map(ask).buffer_unordered(PARALLEL).try_concat().await
    }

    async fn write(&self, cache: &Arc<Cache>, blob: Digest) -> Result<(), Error> {
        let pieces = stream::try_unfold(cache.open_plain(&blob).await?, async |mut content| {
            Ok(content
                .next()
                .await
                .map_err(std::io::Error::other)?
                .map(|piece| (http_body::Frame::data(piece), content)))
        });
        let content = Some((StreamBody::new(pieces).boxed_unsync(), blob.size));
        self.send(Method::PUT, &blob_path(&blob.hash), HeaderMap::new(), content).await.map(drop)
    }

    pub(super) async fn upload(&self, cache: &Arc<Cache>, blobs: Vec<Digest>) -> Result<Vec<(Digest, String)>, Error> {
        let write = async |blob: Digest| excused(blob, self.write(cache, blob).await);
        stream::iter(blobs).map(write).buffer_unordered(PARALLEL).try_concat().await
    }

    pub(super) async fn get_result(&self, instance: &Instance, action: &ActionKey) -> Result<Option<Bytes>, Error> {
        let _turn = self.reads.acquire().await;
        let (mut reply, mut result) =
            (self.send(Method::GET, &result_path(instance, action)?, HeaderMap::new(), None).await?, Vec::new());
        while let Some(piece) = next_piece(reply.body_mut()).await.map_err(Error::Down)? {
            result.extend_from_slice(&piece);
            if result.len() > LARGEST_RESULT {
                return Err(Error::Refused("it has sent a result of more than 16 MiB".into()));
            }
        }
        Ok(reply.status().is_success().then(|| result.into()))
    }

    pub(super) async fn put_result(&self, instance: &Instance, action: &ActionKey, result: Bytes) -> Result<(), Error> {
        let size = result.len() as u64;
        self.send(
            Method::PUT,
            &result_path(instance, action)?,
            HeaderMap::new(),
            Some((http_client::whole(result), size)),
        )
        .await
        .map(drop)
    }
}
