//! A cache to stand in front of, which speaks gRPC and HTTP and believes whatever it is given.

pub use crate::support::mock_server::*;
pub use crate::support::*;

use bazel_remote_apis::google::bytestream::{ReadResponse, WriteResponse};
use bazel_remote_apis::google::rpc;
use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};
use hyper::body::Frame;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

/// So that a busy machine is not taken for a slow upstream.
pub const PATIENT: &str = "timeout = '60s'";

#[derive(Default)]
pub struct Shelf {
    /// By `/cas/HASH` and `/ac/HASH`.
    pub files: HashMap<String, Vec<u8>>,
    /// Those names, in the order of their reads and writes.
    pub read: Vec<String>,
    pub written: Vec<String>,
    pub capabilities: re::CacheCapabilities,
    pub largest_batch: usize,
    /// Blobs that went either way compressed.
    pub compressed: usize,
    /// An HTTP status for all requests, and one for writes.
    pub refusal: Option<u16>,
    pub write_refusal: Option<u16>,
}

pub struct Far {
    pub server: MockServer,
    pub scheme: &'static str,
    shelf: Arc<Mutex<Shelf>>,
}

impl Far {
    pub async fn start(scheme: &'static str) -> Self {
        let shelf = Arc::<Mutex<Shelf>>::default();
        let served = shelf.clone();
        Self { server: MockServer::start(move |asked| served.lock().unwrap().respond(&asked)).await, scheme, shelf }
    }

    pub async fn of_each_kind() -> [Self; 2] {
        [Self::start("grpc").await, Self::start("http").await]
    }

    pub fn shelf(&self) -> MutexGuard<'_, Shelf> {
        self.shelf.lock().unwrap()
    }

    /// `keys` are more of `[upstream]`.
    pub fn settings(&self, keys: &str) -> String {
        let timeout = if keys.contains("timeout") { "" } else { PATIENT };
        format!("[upstream]\ncache = '{}://{}'\n{timeout}\n{keys}", self.scheme, self.server.address)
    }

    pub async fn near(&self, keys: &str) -> (Daemon, Client) {
        let daemon = Daemon::with_settings(&self.settings(keys)).await;
        let client = daemon.client().await;
        (daemon, client)
    }

    pub fn stock<'a>(&self, blobs: impl IntoIterator<Item = &'a Blob>) {
        self.shelf().files.extend(blobs.into_iter().map(|blob| (blob.cas_path(), blob.data.clone())));
    }

    /// Returns the action.
    pub fn stock_result(&self, result: &re::ActionResult) -> Blob {
        let action = Blob::random(10);
        self.shelf().files.insert(action.ac_path(), result.encode_to_vec());
        action
    }

    pub fn has(&self, blob: &Blob) -> bool {
        self.shelf().files.get(&blob.cas_path()) == Some(&blob.data)
    }

    pub fn has_result(&self, action: &Blob) -> bool {
        self.shelf().files.contains_key(&action.ac_path())
    }

    /// What the request for a result, or for a small blob, has in its first line.
    pub fn lookup_of(&self, path: &str) -> String {
        match self.scheme {
            "http" => format!("GET {path}"),
            _ if path.starts_with("/ac/") => "GetActionResult".into(),
            _ => "BatchReadBlobs".into(),
        }
    }
}

fn messages<T: Message + Default>(mut body: Bytes) -> Vec<T> {
    let mut all = Vec::new();
    while body.has_remaining() {
        let (_, length) = (body.get_u8(), body.get_u32());
        all.push(T::decode(body.split_to(length as usize)).unwrap());
    }
    all
}

fn framed(message: impl Message) -> Vec<u8> {
    [&[0][..], &(message.encoded_len() as u32).to_be_bytes(), &message.encode_to_vec()].concat()
}

fn path(kind: &str, digest: &Option<re::Digest>) -> String {
    format!("/{kind}/{}", digest.as_ref().unwrap().hash)
}

fn path_of_resource(name: &str) -> String {
    format!("/cas/{}", name.rsplit('/').nth(1).unwrap())
}

impl Shelf {
    fn get(&mut self, name: String, packed: bool) -> Option<Vec<u8>> {
        let data = self.files.get(&name).map(|data| if packed { compress(data) } else { data.clone() });
        self.compressed += usize::from(packed);
        self.read.push(name);
        data
    }

    fn put(&mut self, name: String, data: &[u8], packed: bool) {
        self.files.insert(name.clone(), if packed { decompress(data) } else { data.into() });
        self.compressed += usize::from(packed);
        self.written.push(name);
    }

    fn respond(&mut self, asked: &Asked) -> Answer {
        let (method, name) = (asked.method().as_str(), asked.uri().path());
        let is_write = method == "PUT" || name.contains("Update") || name.ends_with("/Write");
        let refusal = self.refusal.or(self.write_refusal.filter(|_| is_write));
        // As a careless server does.
        let echo = format!("not with {:?}", asked.headers());
        match (method, refusal) {
            ("POST", _) => {
                let outcome = match refusal {
                    Some(401) => Err(Status::unauthenticated(echo)),
                    Some(403) => Err(Status::permission_denied(echo)),
                    Some(400) => Err(Status::invalid_argument("not this one")),
                    Some(_) => Err(Status::unavailable("not now")),
                    None => self.call(name.rsplit('/').next().unwrap(), asked.body().clone()),
                };
                let mut trailers = http::HeaderMap::new();
                outcome.clone().err().unwrap_or(Status::ok("")).add_header(&mut trailers).unwrap();
                let frames = [Frame::data(outcome.unwrap_or_default().into()), Frame::trailers(trailers)];
                let mut answer = answer_with(200, stream::iter(frames.map(Ok)).boxed());
                answer.headers_mut().insert("content-type", "application/grpc".parse().unwrap());
                answer
            }
            (_, Some(status)) => answer(status, echo),
            ("PUT", _) => (self.put(name.into(), asked.body(), false), answer(201, "")).1,
            ("HEAD", _) => answer(if self.files.contains_key(name) { 200 } else { 404 }, ""),
            _ => self.get(name.into(), false).map_or_else(|| answer(404, "no such file"), |data| answer(200, data)),
        }
    }

    fn call(&mut self, method: &str, body: Bytes) -> Result<Vec<u8>, Status> {
        let absent = || Status::not_found("no such thing");
        Ok(match method {
            "GetCapabilities" => framed(re::ServerCapabilities {
                cache_capabilities: Some(self.capabilities.clone()),
                ..Default::default()
            }),
            "FindMissingBlobs" => {
                let mut missing_blob_digests = messages::<re::FindMissingBlobsRequest>(body).remove(0).blob_digests;
                missing_blob_digests.retain(|it| !self.files.contains_key(&format!("/cas/{}", it.hash)));
                framed(re::FindMissingBlobsResponse { missing_blob_digests })
            }
            "BatchUpdateBlobs" => {
                self.largest_batch = self.largest_batch.max(body.len());
                let mut responses = Vec::new();
                for item in messages::<re::BatchUpdateBlobsRequest>(body).remove(0).requests {
                    self.put(path("cas", &item.digest), &item.data, item.compressor == ZSTD);
                    responses.push(re::batch_update_blobs_response::Response { digest: item.digest, status: None });
                }
                framed(re::BatchUpdateBlobsResponse { responses })
            }
            "BatchReadBlobs" => {
                let request = messages::<re::BatchReadBlobsRequest>(body).remove(0);
                let compressor = request.acceptable_compressors.first().copied().unwrap_or_default();
                let read = |digest: re::Digest| {
                    let data = self.get(format!("/cas/{}", digest.hash), compressor == ZSTD);
                    let status =
                        data.is_none().then(|| rpc::Status { code: Code::NotFound as i32, ..Default::default() });
                    ReadItem { digest: Some(digest), data: data.unwrap_or_default(), compressor, status }
                };
                let reply =
                    framed(re::BatchReadBlobsResponse { responses: request.digests.into_iter().map(read).collect() });
                self.largest_batch = self.largest_batch.max(reply.len());
                reply
            }
            "Read" => {
                let name = messages::<ReadRequest>(body).remove(0).resource_name;
                let data = self.get(path_of_resource(&name), name.contains("zstd")).ok_or_else(absent)?;
                data.chunks(MIB).flat_map(|data| framed(ReadResponse { data: data.into() })).collect()
            }
            "Write" => {
                let pieces = messages::<WriteRequest>(body);
                let (name, data) =
                    (&pieces[0].resource_name, pieces.iter().map(|it| &*it.data).collect::<Vec<_>>().concat());
                self.put(path_of_resource(name), &data, name.contains("zstd"));
                framed(WriteResponse { committed_size: data.len() as i64 })
            }
            "GetActionResult" => {
                let request = messages::<re::GetActionResultRequest>(body).remove(0);
                let data = self.get(path("ac", &request.action_digest), false).ok_or_else(absent)?;
                [&[0][..], &(data.len() as u32).to_be_bytes(), &data].concat()
            }
            "UpdateActionResult" => {
                let request = messages::<re::UpdateActionResultRequest>(body).remove(0);
                let result = request.action_result.unwrap();
                self.put(path("ac", &request.action_digest), &result.encode_to_vec(), false);
                framed(result)
            }
            _ => return Err(Status::unimplemented(method)),
        })
    }
}

impl Daemon {
    /// Some counts of the upstream cache's status.
    pub async fn upstream<const N: usize>(&self, fields: [&str; N]) -> [u64; N] {
        let status = self.status().await;
        fields.map(|field| status["upstream_cache"][field].as_u64().unwrap_or_else(|| panic!("no {field} in {status}")))
    }

    pub async fn drained(&self) {
        eventually("the backlog to drain", async || self.upstream(["backlog"]).await == [0]).await;
    }

    /// Returns all of them.
    pub async fn await_warning(&self, part: &str) -> String {
        let mut warnings = String::new();
        eventually(&format!("a warning with {part:?}"), async || {
            warnings = self.warnings().await;
            warnings.contains(part)
        })
        .await;
        warnings
    }

    pub async fn await_no_warning(&self, part: &str) {
        eventually(&format!("no warning with {part:?}"), async || !self.warnings().await.contains(part)).await;
    }
}

impl Client {
    /// A result with one output. Returns the action and the output.
    pub async fn put_build(&self) -> (Blob, Blob) {
        let (action, output) = (Blob::random(10), Blob::random(KIB));
        self.put(&output).await;
        self.put_result(&action, &result_with([&output])).await.unwrap();
        (action, output)
    }
}
