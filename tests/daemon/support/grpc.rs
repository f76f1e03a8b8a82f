//! A gRPC client with the limits that real ones have, notably 4 MiB for a message.

use super::*;
use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{QueryWriteStatusRequest, ReadResponse};
use futures_util::{Stream, stream};
use hyper_util::rt::TokioIo;
use re::action_cache_client::ActionCacheClient;
use re::capabilities_client::CapabilitiesClient;
use re::content_addressable_storage_client::ContentAddressableStorageClient;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tonic::metadata::MetadataValue;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Streaming};

pub const METADATA_HEADER: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";

#[derive(Clone)]
pub struct Client {
    pub channel: Channel,
    socket: Option<Arc<TcpStream>>,
    pub(super) instance: String,
    function: i32,
    metadata: Option<re::RequestMetadata>,
    token: Option<String>,
}

impl Client {
    pub async fn connect(address: &str) -> Self {
        Self::connect_with(address, |endpoint| endpoint).await
    }

    /// Over TCP the client never reconnects, so a connection that the daemon drops fails the test.
    pub async fn connect_with(address: &str, tune: impl FnOnce(Endpoint) -> Endpoint) -> Self {
        let endpoint = |uri: String| tune(Endpoint::from_shared(uri).unwrap().timeout(PATIENCE));
        let (channel, socket) = if address.starts_with("unix:") {
            (endpoint(address.to_owned()).connect().await, None)
        } else {
            let socket = TcpStream::connect(address).unwrap();
            socket.set_nodelay(true).unwrap();
            socket.set_nonblocking(true).unwrap();
            let mut only = Some(tokio::net::TcpStream::from_std(socket.try_clone().unwrap()).unwrap());
            let connector = tower::service_fn(move |_| {
                std::future::ready(only.take().map(TokioIo::new).ok_or("the connection was lost"))
            });
            (endpoint(format!("http://{address}")).connect_with_connector(connector).await, Some(Arc::new(socket)))
        };
        Self { channel: channel.unwrap(), socket, instance: String::new(), function: 0, metadata: None, token: None }
    }

    /// Cuts the connection without a word of HTTP/2.
    pub fn vanish(self) {
        self.socket.expect("a TCP connection").shutdown(Shutdown::Both).unwrap();
    }

    /// Sets the `instance_name` field of requests. Resource names are sent as given.
    pub fn instance(&self, name: &str) -> Self {
        Self { instance: name.into(), ..self.clone() }
    }

    /// Sets the `digest_function` field of requests, which is otherwise left unset.
    pub fn function(&self, function: Function) -> Self {
        Self { function: function as i32, ..self.clone() }
    }

    pub fn tool(&self, name: &str) -> Self {
        let tool_details = Some(re::ToolDetails { tool_name: name.into(), ..Default::default() });
        self.with_metadata(&re::RequestMetadata { tool_details, ..Default::default() })
    }

    pub fn with_metadata(&self, metadata: &re::RequestMetadata) -> Self {
        Self { metadata: Some(metadata.clone()), ..self.clone() }
    }

    pub fn token(&self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self.clone() }
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(metadata) = &self.metadata {
            let value = MetadataValue::from_bytes(&metadata.encode_to_vec());
            request.metadata_mut().insert_bin(METADATA_HEADER, value);
        }
        if let Some(token) = &self.token {
            request.metadata_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
        }
        request
    }

    pub fn cas(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
    }

    pub fn action_cache(&self) -> ActionCacheClient<Channel> {
        ActionCacheClient::new(self.channel.clone())
    }

    pub fn bytestream(&self) -> ByteStreamClient<Channel> {
        ByteStreamClient::new(self.channel.clone())
    }

    pub async fn capabilities(&self) -> re::ServerCapabilities {
        let request = self.request(re::GetCapabilitiesRequest { instance_name: self.instance.clone() });
        CapabilitiesClient::new(self.channel.clone()).get_capabilities(request).await.unwrap().into_inner()
    }

    pub async fn cache_capabilities(&self) -> re::CacheCapabilities {
        self.capabilities().await.cache_capabilities.unwrap()
    }

    pub async fn find_missing(&self, blob_digests: Vec<re::Digest>) -> Result<Vec<re::Digest>, Status> {
        let (instance_name, digest_function) = (self.instance.clone(), self.function);
        let request = self.request(re::FindMissingBlobsRequest { instance_name, blob_digests, digest_function });
        Ok(self.cas().find_missing_blobs(request).await?.into_inner().missing_blob_digests)
    }

    /// Like every "present" answer, this renews the blob.
    pub async fn has(&self, blob: &Blob) -> bool {
        self.function(blob.function).find_missing(digests([blob])).await.unwrap().is_empty()
    }

    /// The outcome for each item, in the order sent.
    pub async fn batch_update(&self, requests: Vec<UpdateItem>) -> Result<Vec<Result<(), Status>>, Status> {
        let sent: Vec<_> = requests.iter().map(|item| item.digest.clone().unwrap_or_default()).collect();
        let (instance_name, digest_function) = (self.instance.clone(), self.function);
        let request = self.request(re::BatchUpdateBlobsRequest { instance_name, requests, digest_function });
        let responses = self.cas().batch_update_blobs(request).await?.into_inner().responses;
        assert!(responses.iter().map(|item| item.digest.clone().unwrap_or_default()).eq(sent), "digests are echoed");
        let outcome = |item: re::batch_update_blobs_response::Response| match item_code(&item.status) {
            Code::Ok => Ok(()),
            code => Err(Status::new(code, item.status.unwrap().message)),
        };
        Ok(responses.into_iter().map(outcome).collect())
    }

    /// A batch of one, with either kind of failure.
    pub async fn update_one(&self, item: UpdateItem) -> Result<(), Status> {
        self.batch_update(vec![item]).await?.remove(0)
    }

    pub async fn batch_read(&self, digests: Vec<re::Digest>, compressors: &[i32]) -> Result<Vec<ReadItem>, Status> {
        let request = self.request(re::BatchReadBlobsRequest {
            instance_name: self.instance.clone(),
            digests: digests.clone(),
            acceptable_compressors: compressors.to_vec(),
            digest_function: self.function,
        });
        let responses = self.cas().batch_read_blobs(request).await?.into_inner().responses;
        assert!(responses.iter().map(|item| item.digest.clone().unwrap_or_default()).eq(digests), "digests are echoed");
        Ok(responses)
    }

    /// Stores blobs that fit in one batch.
    pub async fn put_all<'a>(&self, blobs: impl IntoIterator<Item = &'a Blob>) {
        for outcome in self.batch_update(blobs.into_iter().map(item).collect()).await.unwrap() {
            outcome.unwrap();
        }
    }

    /// Stores a blob of any size.
    pub async fn put(&self, blob: &Blob) {
        assert_eq!(self.write(finished(&blob.upload_name(), 0, &blob.data)).await.unwrap(), blob.size());
    }

    pub async fn put_zstd(&self, blob: &Blob) {
        self.write(finished(&blob.zstd_upload_name(), 0, &blob.zstd())).await.unwrap();
    }

    /// Stores about this many bytes of new blobs, which nothing uses again.
    pub async fn fill(&self, bytes: usize) {
        for batch in Blob::many(bytes / (32 * KIB), 32 * KIB).chunks(8) {
            self.put_all(batch).await;
        }
    }

    pub async fn assert_serves(&self, blob: &Blob) {
        assert_same(&self.read(&blob.name()).await.unwrap(), &blob.data);
    }

    pub async fn start_read(&self, name: &str, offset: i64, limit: i64) -> Result<Streaming<ReadResponse>, Status> {
        let request = ReadRequest { resource_name: name.into(), read_offset: offset, read_limit: limit };
        Ok(self.bytestream().read(self.request(request)).await?.into_inner())
    }

    pub async fn read_range(&self, name: &str, offset: i64, limit: i64) -> Result<Vec<u8>, Status> {
        let (data, outcome) = drain(self.start_read(name, offset, limit).await?).await;
        outcome.map(|()| data)
    }

    pub async fn read(&self, name: &str) -> Result<Vec<u8>, Status> {
        self.read_range(name, 0, 0).await
    }

    /// Sends the messages, closes the stream and returns the committed size.
    pub async fn write(&self, requests: Vec<WriteRequest>) -> Result<i64, Status> {
        self.write_stream(stream::iter(requests)).await
    }

    async fn write_stream(&self, requests: impl Stream<Item = WriteRequest> + Send + 'static) -> Result<i64, Status> {
        Ok(self.bytestream().write(self.request(requests)).await?.into_inner().committed_size)
    }

    /// Sends the messages and leaves the stream open.
    pub fn start_write(&self, requests: Vec<WriteRequest>) -> OpenWrite {
        let (sender, mut receiver) = mpsc::unbounded_channel();
        let client = self.clone();
        let call =
            tokio::spawn(async move { client.write_stream(stream::poll_fn(move |cx| receiver.poll_recv(cx))).await });
        let write = OpenWrite { sender, call };
        write.send(requests);
        write
    }

    /// The committed size, and whether the upload is complete.
    pub async fn query(&self, name: &str) -> Result<(i64, bool), Status> {
        let request = self.request(QueryWriteStatusRequest { resource_name: name.into() });
        let response = self.bytestream().query_write_status(request).await?.into_inner();
        Ok((response.committed_size, response.complete))
    }

    /// Waits until some of an open upload has arrived.
    pub async fn await_progress(&self, name: &str) {
        eventually("an upload to make progress", async || self.query(name).await.unwrap().0 > 0).await;
    }

    pub async fn put_result(&self, action: &Blob, result: &re::ActionResult) -> Result<re::ActionResult, Status> {
        let request = self.request(re::UpdateActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(action.digest.clone()),
            action_result: Some(result.clone()),
            results_cache_policy: None,
            digest_function: self.function,
        });
        Ok(self.action_cache().update_action_result(request).await?.into_inner())
    }

    pub async fn get_result(&self, action: &Blob) -> Result<re::ActionResult, Status> {
        self.get_result_inlining(action, &[]).await
    }

    /// `wanted` holds output paths, and the words "stdout" and "stderr".
    pub async fn get_result_inlining(&self, action: &Blob, wanted: &[&str]) -> Result<re::ActionResult, Status> {
        let paths = wanted.iter().filter(|path| !["stdout", "stderr"].contains(path));
        let request = self.request(re::GetActionResultRequest {
            instance_name: self.instance.clone(),
            action_digest: Some(action.digest.clone()),
            inline_stdout: wanted.contains(&"stdout"),
            inline_stderr: wanted.contains(&"stderr"),
            inline_output_files: paths.map(|path| path.to_string()).collect(),
            digest_function: self.function,
        });
        Ok(self.action_cache().get_action_result(request).await?.into_inner())
    }

    pub async fn get_tree(&self, root: &Blob, page_size: i32, token: &str) -> Result<Vec<re::GetTreeResponse>, Status> {
        let request = self.request(re::GetTreeRequest {
            instance_name: self.instance.clone(),
            root_digest: Some(root.digest.clone()),
            page_size,
            page_token: token.into(),
            digest_function: self.function,
        });
        let mut stream = self.cas().get_tree(request).await?.into_inner();
        let mut pages = Vec::new();
        while let Some(page) = within("a page", stream.message()).await? {
            pages.push(page);
        }
        Ok(pages)
    }

    pub async fn split(&self, blob: &Blob) -> Result<re::SplitBlobResponse, Status> {
        let request = self.request(re::SplitBlobRequest {
            instance_name: self.instance.clone(),
            blob_digest: Some(blob.digest.clone()),
            digest_function: self.function,
            chunking_function: 0,
        });
        Ok(self.cas().split_blob(request).await?.into_inner())
    }

    pub async fn splice(&self, blob: &Blob, chunk_digests: Vec<re::Digest>) -> Result<re::Digest, Status> {
        let request = self.request(re::SpliceBlobRequest {
            instance_name: self.instance.clone(),
            blob_digest: Some(blob.digest.clone()),
            chunk_digests,
            digest_function: self.function,
            chunking_function: 0,
        });
        Ok(self.cas().splice_blob(request).await?.into_inner().blob_digest.unwrap())
    }
}

/// All that a Read still delivers, and how it ends.
pub async fn drain(mut stream: Streaming<ReadResponse>) -> (Vec<u8>, Result<(), Status>) {
    let mut data = Vec::new();
    loop {
        match within("data", stream.message()).await {
            Ok(Some(response)) => data.extend_from_slice(&response.data),
            end => return (data, end.map(drop)),
        }
    }
}

pub struct OpenWrite {
    sender: mpsc::UnboundedSender<WriteRequest>,
    call: JoinHandle<Result<i64, Status>>,
}

impl OpenWrite {
    pub fn send(&self, requests: Vec<WriteRequest>) {
        for request in requests {
            // The daemon may have replied early.
            let _ = self.sender.send(request);
        }
    }

    /// Waits for the reply without closing the stream.
    pub async fn reply(self) -> Result<i64, Status> {
        self.call.await.unwrap()
    }

    pub async fn close(self) -> Result<i64, Status> {
        drop(self.sender);
        self.call.await.unwrap()
    }
}
