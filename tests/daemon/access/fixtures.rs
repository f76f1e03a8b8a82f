//! Certificates, and a caller that can use any kind of listener and credential.

pub use crate::support::*;
use base64::Engine;
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
pub use serde_json::{Value, json};
use std::sync::Arc;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};

pub const TLS: &str = "[tls]\ncertificate = 'server.pem'\nkey = 'server.key'\nclient_ca = 'ca.pem'\n";

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Identity {
    pub certificate: rcgen::Certificate,
    pub key: KeyPair,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, common_name: &str, names: &[&str]) -> Identity {
        self.issue_with(common_name, names, |_| {})
    }

    pub fn issue_with(&self, common_name: &str, names: &[&str], tune: impl FnOnce(&mut CertificateParams)) -> Identity {
        let mut params = CertificateParams::new(sorted(names)).unwrap();
        params.distinguished_name.push(DnType::CommonName, common_name);
        tune(&mut params);
        let key = KeyPair::generate().unwrap();
        Identity { certificate: params.signed_by(&key, &self.0).unwrap(), key }
    }

    /// Writes the files that [`TLS`] names.
    pub fn equip(&self, home: &Home) {
        self.issue("server", &["localhost", "127.0.0.1"]).save(home, "server");
        home.write("ca.pem", self.pem());
    }

    /// With a plain and a TLS listener. `settings` must begin with a table.
    pub async fn start(&self, settings: &str) -> Daemon {
        let home = Home::new();
        self.equip(&home);
        home.start_with(&format!("{TLS}{settings}"), &["--listen", "tls:127.0.0.1:0", "--log-level", "debug"]).await
    }

    /// One who trusts only this authority.
    pub fn caller(&self, address: &str, identity: Option<&Identity>) -> Caller {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[allow(deprecated, reason = "ring is the provider that the daemon is built with")]
        let config = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let config = match identity {
            Some(Identity { certificate, key }) => {
                let key = key.serialize_der().try_into().unwrap();
                config.with_client_auth_cert(vec![certificate.der().clone()], key).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        Caller { tls: Some(config), ..Caller::new(address) }
    }
}

impl Identity {
    pub fn save(&self, home: &Home, name: &str) {
        home.write(&format!("{name}.pem"), self.certificate.pem());
        home.write(&format!("{name}.key"), self.key.serialize_pem());
    }
}

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// Makes a connection for each request.
#[derive(Clone)]
pub struct Caller {
    address: String,
    tls: Option<rustls::ClientConfig>,
    headers: http::HeaderMap,
}

impl Caller {
    pub fn new(address: &str) -> Self {
        Self { address: address.into(), tls: None, headers: Default::default() }
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut caller = self.clone();
        caller.headers.insert(name, value.parse().unwrap());
        caller
    }

    pub fn bearer(&self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    pub fn basic(&self, user: &str, password: &str) -> Self {
        self.with("authorization", &format!("Basic {}", base64(&format!("{user}:{password}"))))
    }

    async fn open(&self, protocol: &str) -> anyhow::Result<Box<dyn Socket>> {
        if let Some(path) = self.address.strip_prefix("unix:") {
            return Ok(Box::new(UnixStream::connect(path).await?));
        }
        let socket = TcpStream::connect(&self.address).await?;
        socket.set_nodelay(true)?;
        let Some(mut config) = self.tls.clone() else { return Ok(Box::new(socket)) };
        config.alpn_protocols = vec![protocol.into()];
        Ok(Box::new(tokio_rustls::TlsConnector::from(Arc::new(config)).connect("localhost".try_into()?, socket).await?))
    }

    /// `protocol` is `h2` or `http/1.1`.
    pub async fn send(
        &self,
        protocol: &str,
        method: &str,
        path: &str,
        body: &[u8],
    ) -> anyhow::Result<http::Response<Incoming>> {
        let mut request = http::Request::builder().method(method).body(Full::new(Bytes::copy_from_slice(body)))?;
        *request.headers_mut() = self.headers.clone();
        let usual = if self.address.starts_with("unix:") { "localhost" } else { &self.address };
        let host = request.headers_mut().remove("host").unwrap_or(usual.parse()?);
        within("a reply", async {
            let socket = TokioIo::new(self.open(protocol).await?);
            if protocol == "h2" {
                let scheme = if self.tls.is_some() { "https" } else { "http" };
                *request.uri_mut() = format!("{scheme}://{}{path}", host.to_str()?).parse()?;
                let (mut sender, connection) = http2::handshake(TokioExecutor::new(), socket).await?;
                tokio::spawn(connection);
                return Ok(sender.send_request(request).await?);
            }
            *request.uri_mut() = path.parse()?;
            request.headers_mut().insert("host", host);
            let (mut sender, connection) = http1::handshake(socket).await?;
            tokio::spawn(connection);
            Ok(sender.send_request(request).await?)
        })
        .await
    }

    /// The status and the body.
    pub async fn http(&self, method: &str, path: &str, body: &[u8]) -> anyhow::Result<(u16, String)> {
        let (head, body) = self.send("http/1.1", method, path, body).await?.into_parts();
        Ok((head.status.as_u16(), String::from_utf8_lossy(&body.collect().await?.to_bytes()).into()))
    }

    /// Sends one empty message. A reply that begins with a message counts as OK.
    pub async fn grpc(&self, method: &str) -> Status {
        let caller = self.with("content-type", "application/grpc").with("te", "trailers");
        let (head, mut body) = caller.send("h2", "POST", method, &[0; 5]).await.unwrap().into_parts();
        if let Some(status) = Status::from_header_map(&head.headers) {
            return status;
        }
        assert_eq!(head.status, 200, "{method}");
        let first = within("a message", body.frame()).await.expect("a message or a status").unwrap();
        first.trailers_ref().and_then(Status::from_header_map).unwrap_or(Status::ok(""))
    }

    /// The statuses of a read and a write, or `None` if the connection is refused.
    pub async fn may(&self) -> Option<[u16; 2]> {
        Some([self.http("GET", "/", b"").await.ok()?.0, self.http("PUT", "/kv/probe", b"x").await.ok()?.0])
    }
}

pub const WRITES: Option<[u16; 2]> = Some([200, 200]);
pub const READS: Option<[u16; 2]> = Some([200, 403]);
pub const UNKNOWN: Option<[u16; 2]> = Some([401, 401]);

pub fn base64(text: &str) -> String {
    base64::engine::general_purpose::STANDARD.encode(text)
}

impl Daemon {
    pub fn tls_address(&self) -> &str {
        self.addresses.iter().find_map(|address| address.strip_prefix("tls:")).expect("a TLS listener")
    }

    pub fn caller(&self) -> Caller {
        Caller::new(self.address())
    }

    /// Runs a client command on the admin socket.
    pub async fn admin(&self, arguments: &[&str]) -> Output {
        run(self.home.command().args(arguments).args(["--server", &self.admin_socket()])).await
    }

    pub async fn admin_json(&self, arguments: &[&str]) -> Value {
        serde_json::from_slice(&self.admin(&[arguments, &["--json"]].concat()).await.success()).unwrap()
    }

    pub async fn token(&self, name: &str, allow: &str) -> String {
        self.admin(&["token", "create", name, "--allow", allow]).await.text().trim_end().into()
    }

    /// All of them, a line each.
    pub async fn warnings(&self) -> String {
        let status = self.admin_json(&["status"]).await;
        status["warnings"].as_array().unwrap().iter().map(|it| format!("{}\n", it.as_str().unwrap())).collect()
    }

    /// Returns what the log then says about it.
    pub async fn reload(&self, settings: impl AsRef<[u8]>) -> String {
        self.home.write("settings.toml", settings);
        let seen = self.process.log().len();
        self.process.signal(rustix::process::Signal::HUP);
        let verdict = || self.process.log().into_iter().skip(seen).find(|line| line.contains("reload"));
        eventually("a reload", async || verdict().is_some()).await;
        verdict().unwrap()
    }
}
