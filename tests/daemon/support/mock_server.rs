//! Servers for the daemon to call. They keep their ports through an outage, so nothing else can take those over.

use super::{ANY_PORT, eventually};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use std::io;
use std::sync::{Arc, Mutex};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

pub type Asked = http::Request<Bytes>;
pub type Answer = http::Response<StreamBody<BoxStream<'static, io::Result<Frame<Bytes>>>>>;

/// It does not say its length beforehand.
pub fn answer(status: u16, body: impl Into<Bytes>) -> Answer {
    answer_with(status, stream::iter([Ok(Frame::data(body.into()))]).boxed())
}

pub fn answer_with(status: u16, frames: BoxStream<'static, io::Result<Frame<Bytes>>>) -> Answer {
    http::Response::builder().status(status).body(StreamBody::new(frames)).unwrap()
}

/// HTTP/1.1 and HTTP/2. It notes each request as it arrives.
pub struct MockServer {
    pub address: String,
    requests: Arc<Mutex<Vec<(String, http::HeaderMap)>>>,
    held: watch::Sender<Option<String>>,
}

impl MockServer {
    pub async fn start(respond: impl Fn(Asked) -> Answer + Send + Sync + 'static) -> Self {
        let (listener, respond) = (TcpListener::bind(ANY_PORT).await.unwrap(), Arc::new(respond));
        let address = listener.local_addr().unwrap().to_string();
        let server = Self { address, requests: Arc::default(), held: watch::Sender::new(None) };
        let (requests, held) = (server.requests.clone(), server.held.subscribe());
        let service = hyper::service::service_fn(move |request: http::Request<Incoming>| {
            let (respond, mut held, (head, body)) = (respond.clone(), held.clone(), request.into_parts());
            let line = format!("{} {}", head.method, head.uri.path());
            requests.lock().unwrap().push((line.clone(), head.headers.clone()));
            async move {
                let body = body.collect().await?.to_bytes();
                let _ = held.wait_for(|part| part.as_ref().is_none_or(|part| !line.contains(part))).await.map(drop);
                Ok::<_, hyper::Error>(respond(Asked::from_parts(head, body)))
            }
        });
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                let (service, builder) = (service.clone(), auto::Builder::new(TokioExecutor::new()));
                tokio::spawn(async move { builder.serve_connection(TokioIo::new(socket), service).await });
            }
        });
        server
    }

    /// The headers of each request with `part` in its `METHOD PATH`.
    pub fn requests(&self, part: &str) -> Vec<http::HeaderMap> {
        self.requests.lock().unwrap().iter().filter(|(line, _)| line.contains(part)).map(|it| it.1.clone()).collect()
    }

    pub fn count(&self, part: &str) -> usize {
        self.requests(part).len()
    }

    pub async fn await_request(&self, part: &str) {
        eventually(&format!("a request with {part:?}"), async || self.count(part) > 0).await;
    }

    /// Such requests get no answer until [`Self::release`].
    pub fn hold(&self, part: &str) {
        self.held.send_replace(Some(part.into()));
    }

    pub fn release(&self) {
        self.held.send_replace(None);
    }
}

/// Passes connections on, or hangs up on them.
pub struct Relay {
    pub address: String,
    target: watch::Sender<Option<String>>,
}

impl Relay {
    /// It leads nowhere yet.
    pub async fn start() -> Self {
        let listener = TcpListener::bind(ANY_PORT).await.unwrap();
        let relay = Self { address: listener.local_addr().unwrap().to_string(), target: watch::Sender::new(None) };
        let targets = relay.target.subscribe();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(pass_on(socket, targets.clone()));
            }
        });
        relay
    }

    pub async fn to(address: &str) -> Self {
        let relay = Self::start().await;
        relay.lead_to(address);
        relay
    }

    pub fn lead_to(&self, address: &str) {
        self.target.send_replace(Some(address.into()));
    }

    /// Also the connections that are open.
    pub fn cut(&self) {
        self.target.send_replace(None);
    }
}

async fn pass_on(mut near: TcpStream, mut targets: watch::Receiver<Option<String>>) -> io::Result<()> {
    let Some(target) = targets.borrow_and_update().clone() else { return Ok(()) };
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    tokio::select! {
        biased;
        _ = targets.changed() => Ok(()),
        copied = tokio::io::copy_bidirectional(&mut near, &mut far) => copied.map(drop),
    }
}
