//! An HTTP/1.1 client that makes a connection for each request, and sends paths exactly as given.

use super::within;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

#[derive(Clone)]
pub struct Http {
    address: String,
    headers: Vec<(&'static str, String)>,
}

pub struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// Returns the body.
    #[track_caller]
    pub fn success(self) -> Vec<u8> {
        assert!((200..300).contains(&self.status), "{}: {}", self.status, self.text());
        self.body
    }

    /// Returns the explanation, which every refusal must have.
    #[track_caller]
    pub fn refused(self, status: u16) -> String {
        assert_eq!(self.status, status, "{:.200}", self.text());
        assert!(!self.body.is_empty(), "{status} came without an explanation");
        self.text()
    }
}

impl Http {
    pub fn new(address: &str) -> Self {
        Self { address: address.into(), headers: Vec::new() }
    }

    pub fn with(&self, name: &'static str, value: impl ToString) -> Self {
        let mut http = self.clone();
        http.headers.push((name, value.to_string()));
        http
    }

    pub async fn try_send(&self, method: &str, path: &str, body: &[u8]) -> hyper::Result<Reply> {
        let mut request = http::Request::builder().method(method).uri(path).header("host", &self.address);
        for (name, value) in &self.headers {
            request = request.header(*name, value);
        }
        let request = request.body(Full::new(Bytes::copy_from_slice(body))).unwrap();
        within("an HTTP reply", async {
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(self.open().await)).await?;
            tokio::spawn(connection);
            let (head, body) = sender.send_request(request).await?.into_parts();
            let body = body.collect().await?.to_bytes().into();
            Ok(Reply { status: head.status.as_u16(), headers: head.headers, body })
        })
        .await
    }

    pub async fn send(&self, method: &str, path: &str, body: &[u8]) -> Reply {
        self.try_send(method, path, body).await.unwrap_or_else(|error| panic!("{method} {path}: {error:?}"))
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.send("GET", path, b"").await
    }

    pub async fn head(&self, path: &str) -> Reply {
        self.send("HEAD", path, b"").await
    }

    pub async fn put(&self, path: &str, body: &[u8]) -> Reply {
        self.send("PUT", path, body).await
    }

    /// Sends bytes that a well-behaved client would not, ends the stream, and returns all that comes back.
    pub async fn raw(&self, bytes: &[u8]) -> String {
        let mut socket = self.open().await;
        socket.write_all(bytes).await.unwrap();
        socket.shutdown().await.unwrap();
        let mut reply = Vec::new();
        // A reset is as good an end as any here.
        let _ = within("the daemon to hang up", socket.read_to_end(&mut reply)).await;
        String::from_utf8_lossy(&reply).into()
    }

    pub async fn open(&self) -> TcpStream {
        let socket = TcpStream::connect(&self.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        socket
    }

    /// The sum of a metric's samples that have all these labels, each written as `name="value"`.
    pub async fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let page = String::from_utf8(self.get("/metrics").await.success()).unwrap();
        page.lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(name))
            .filter(|line| labels.iter().all(|label| line.contains(label)))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }
}
