//! The client of a cache of files, `[INSTANCE/]ac/HASH` and `cas/HASH`: on an HTTP server, as bazel-remote has them, or
//! in an S3 bucket.

use super::error::{Error, FailedBlob};
use super::transfer::{CHAIN_HEADER, LocalEnd, PROBE_HEADER, transfer_timeout};
use crate::base::http_client::{self, Body, HttpClient, STALL, next_piece};
use crate::base::size::MIB;
use crate::cache::{ActionKey, Cache, Digest, DigestFunction, Encoding, Hash, Instance, Item};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use rusty_s3::{Bucket, Credentials, S3Action};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use url::Url;

/// How many requests one fetch or upload has under way.
const PARALLEL_REQUESTS: usize = 16;
/// The most reads at once, of all callers together. Each takes a connection.
const MAX_READS: usize = 128;
const MAX_RESULT_SIZE: usize = 16 * MIB as usize;
/// How long a signed URL is valid. A transfer need only begin within that time.
const SIGNATURE_LIFETIME: Duration = Duration::from_mins(15);

/// The part of an S3 bucket that holds a cache.
pub struct S3 {
    pub bucket: Bucket,
    /// What the objects' names begin with: empty, or ending in a slash.
    pub prefix: String,
    pub credentials: Option<Credentials>,
}

impl S3 {
    fn signed_url(&self, method: &Method, path: &[String]) -> Url {
        let object = format!("{}{}", self.prefix, path.join("/"));
        let credentials = self.credentials.as_ref();
        match *method {
            Method::PUT => self.bucket.put_object(credentials, &object).sign(SIGNATURE_LIFETIME),
            Method::HEAD => self.bucket.head_object(credentials, &object).sign(SIGNATURE_LIFETIME),
            _ => self.bucket.get_object(credentials, &object).sign(SIGNATURE_LIFETIME),
        }
    }
}

/// Where the files of a cache are.
enum FileHost {
    Server(Url),
    Bucket(S3),
}

/// The client of a cache that speaks HTTP.
pub struct HttpCache {
    client: HttpClient,
    host: FileHost,
    /// The headers that each request gets.
    headers: HeaderMap,
    read_permits: Semaphore,
}

fn blob_path(hash: &Hash) -> Vec<String> {
    vec!["cas".into(), hash.hex()]
}

/// The path of a result. An instance's name is refused if it could lead to other files of the server.
fn result_path(instance: &Instance, action: &ActionKey) -> Result<Vec<String>, Error> {
    let mut path = Vec::new();
    if !instance.as_str().is_empty() {
        for segment in instance.as_str().split('/') {
            if matches!(segment, "" | "." | "..") {
                return Err(Error::Refused("the instance's name cannot be part of a path".into()));
            }
            path.push(segment.into());
        }
    }
    path.extend(["ac".into(), action.hash.hex()]);
    Ok(path)
}

impl HttpCache {
    pub fn on_server(client: HttpClient, url: Url, headers: HeaderMap) -> Self {
        Self { client, host: FileHost::Server(url), headers, read_permits: Semaphore::new(MAX_READS) }
    }

    pub fn in_bucket(client: HttpClient, bucket: S3) -> Self {
        Self {
            client,
            host: FileHost::Bucket(bucket),
            headers: HeaderMap::new(),
            read_permits: Semaphore::new(MAX_READS),
        }
    }

    fn is_bucket(&self) -> bool {
        matches!(self.host, FileHost::Bucket(_))
    }

    fn url(&self, method: &Method, path: &[String]) -> Url {
        match &self.host {
            FileHost::Bucket(bucket) => bucket.signed_url(method, path),
            FileHost::Server(base) => {
                let mut url = base.clone();
                // Only a URL such as mailto: has no path.
                if let Ok(mut segments) = url.path_segments_mut() {
                    segments.pop_if_empty().extend(path);
                }
                url
            }
        }
    }

    /// Sends a GET or a HEAD. The reply is a success or 404.
    async fn ask(&self, method: Method, path: &[String], mut headers: HeaderMap) -> Result<Response<Incoming>, Error> {
        let url = self.url(&method, path);
        headers.extend(self.headers.clone());
        let reply =
            self.client.send(method, &url, headers, http_client::whole(""), STALL).await.map_err(Error::Down)?;
        match reply.status().as_u16() {
            200..300 | 404 => Ok(reply),
            400 if self.is_bucket() => {
                Err(Error::Denied("HTTP 400, as for an expired token or the wrong upstream.s3.region"))
            }
            _ => Err(status_error(reply.status())),
        }
    }

    /// Sends a PUT with a body of `size` bytes.
    async fn put(&self, path: &[String], body: Body, size: u64) -> Result<(), Error> {
        let url = self.url(&Method::PUT, path);
        let mut headers = self.headers.clone();
        headers.insert(header::CONTENT_LENGTH, size.into());
        let reply =
            self.client.send(Method::PUT, &url, headers, body, transfer_timeout(size)).await.map_err(Error::Down)?;
        if reply.status().is_success() { Ok(()) } else { Err(status_error(reply.status())) }
    }

    /// Asks for the empty blob, which a buildyard has without asking its own upstream. Returns the chain in the reply.
    pub(super) async fn probe(&self, role: &'static str) -> Result<String, Error> {
        let mut headers = HeaderMap::new();
        headers.insert(PROBE_HEADER, HeaderValue::from_static(role));
        let path = blob_path(&Digest::of(DigestFunction::Sha256, b"").hash);
        let mut reply = self.ask(Method::GET, &path, headers).await?;
        let body_start = next_piece(reply.body_mut()).await.map_err(Error::Down)?.unwrap_or_default();
        if self.is_bucket() && String::from_utf8_lossy(&body_start).contains("NoSuchBucket") {
            return Err(Error::Down("there is no such bucket".into()));
        }
        let chain = reply.headers().get(CHAIN_HEADER).and_then(|value| value.to_str().ok());
        Ok(chain.unwrap_or_default().into())
    }

    /// Copies the blob with this hash to our cache, as `item`. Returns whether it has arrived.
    pub(super) async fn fetch_one(&self, local: &LocalEnd, hash: Hash, item: Item) -> Result<bool, Error> {
        let _permit = self.read_permits.acquire().await;
        let mut upload = local.cache.upload(item, Encoding::Plain)?;
        let mut reply = self.ask(Method::GET, &blob_path(&hash), HeaderMap::new()).await?;
        if reply.status() == StatusCode::NOT_FOUND {
            return Ok(false);
        }
        while let Some(piece) = next_piece(reply.body_mut()).await.map_err(Error::Down)? {
            if let Err(error) = upload.write(piece).await {
                return local.note_arrival(&hash, Err(error.into()));
            }
        }
        let stored = upload.finish().await;
        local.note_arrival(&hash, stored.map_err(Arc::new))
    }

    /// Copies the blobs to our cache. Returns those that the server lacks too.
    pub(super) async fn fetch(&self, local: &LocalEnd, blobs: Vec<Digest>) -> Result<Vec<Digest>, Error> {
        let fetch_blob = async |blob: Digest| {
            let has_arrived = self.fetch_one(local, blob.hash, Item::Blob(blob)).await?;
            Ok(if has_arrived { Vec::new() } else { vec![blob] })
        };
        stream::iter(blobs).map(fetch_blob).buffer_unordered(PARALLEL_REQUESTS).try_concat().await
    }

    /// The hashes of those of the blobs that the server lacks.
    pub(super) async fn find_missing(&self, blobs: &[Digest]) -> Result<HashSet<Hash>, Error> {
        let check_blob =
            async |blob: Digest| match self.ask(Method::HEAD, &blob_path(&blob.hash), HeaderMap::new()).await {
                Ok(reply) if reply.status().is_success() => Ok(HashSet::new()),
                Ok(_) | Err(Error::Refused(_)) => Ok(HashSet::from([blob.hash])),
                Err(error) => Err(error),
            };
        stream::iter(blobs.to_vec()).map(check_blob).buffer_unordered(PARALLEL_REQUESTS).try_concat().await
    }

    async fn upload_one(&self, cache: &Arc<Cache>, blob: Digest) -> Result<(), Error> {
        let content = cache.open_plain(&blob).await?;
        let frames = stream::try_unfold(content, async |mut content| {
            let Some(piece) = content.next().await.map_err(std::io::Error::other)? else { return Ok(None) };
            Ok(Some((Frame::data(piece), content)))
        });
        self.put(&blob_path(&blob.hash), StreamBody::new(frames).boxed_unsync(), blob.size).await
    }

    /// Sends the blobs, and returns those that did not arrive.
    pub(super) async fn upload(&self, cache: &Arc<Cache>, blobs: Vec<Digest>) -> Result<Vec<FailedBlob>, Error> {
        let upload_blob = async |blob: Digest| match self.upload_one(cache, blob).await {
            Ok(()) => Ok(Vec::new()),
            Err(error) => Ok(vec![FailedBlob::from_error(blob, error)?]),
        };
        stream::iter(blobs).map(upload_blob).buffer_unordered(PARALLEL_REQUESTS).try_concat().await
    }

    pub(super) async fn get_result(&self, instance: &Instance, action: &ActionKey) -> Result<Option<Bytes>, Error> {
        let _permit = self.read_permits.acquire().await;
        let path = result_path(instance, action)?;
        let mut reply = self.ask(Method::GET, &path, HeaderMap::new()).await?;
        let mut body = Vec::new();
        while let Some(piece) = next_piece(reply.body_mut()).await.map_err(Error::Down)? {
            body.extend_from_slice(&piece);
            if body.len() > MAX_RESULT_SIZE {
                return Err(Error::Refused("it has sent a result of more than 16 MiB".into()));
            }
        }
        if reply.status().is_success() { Ok(Some(body.into())) } else { Ok(None) }
    }

    pub(super) async fn put_result(&self, instance: &Instance, action: &ActionKey, result: Bytes) -> Result<(), Error> {
        let path = result_path(instance, action)?;
        let size = result.len() as u64;
        self.put(&path, http_client::whole(result), size).await
    }
}

/// The error for a reply that is no success.
fn status_error(status: StatusCode) -> Error {
    let answer = format!("it answers HTTP {status}");
    match status.as_u16() {
        401 => Error::Denied("HTTP 401"),
        403 => Error::Denied("HTTP 403"),
        400 | 409 | 413 | 414 | 415 | 422 => Error::Refused(answer),
        429 | 507 => Error::Full(answer),
        _ => Error::Down(answer),
    }
}
