//! Downloads, from the hosts that the operator lists and within bounds.

use super::error::Error;
use super::hosts::AllowedHost;
use super::name::Name;
use super::spool::{PIECE_SIZE, SpoolFile};
use crate::base::background::blocking;
use crate::base::http_client::{self, HttpClient, STALL, next_piece};
use crate::base::pem::ClientFiles;
use crate::base::size::Size;
use crate::base::text::quote;
use crate::cache::{Cache, Digest, DigestFunction, Encoding, Hash, Item};
use http::{HeaderMap, Method, Response, StatusCode, header};
use hyper::body::Incoming;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use url::Url;

const MAX_PARALLEL_DOWNLOADS: usize = 4;
const MAX_REDIRECTS: usize = 10;

/// The settings of downloads.
pub struct Options {
    pub allowed_hosts: Vec<AllowedHost>,
    pub max_size: u64,
    pub timeout: Duration,
    pub ca_certificate: Option<PathBuf>,
}

/// An asset's digest, with the URI that has led to it.
#[derive(Clone)]
pub struct FoundAsset {
    pub uri: String,
    pub digest: Digest,
}

/// Downloads blobs into the cache.
pub struct Downloader {
    cache: Arc<Cache>,
    spool_directory: PathBuf,
    options: Options,
    /// `None` while no host is listed.
    client: Option<HttpClient>,
    permits: Semaphore,
}

/// One of a request's URIs that can be downloaded from.
struct Candidate<'a> {
    /// The URI's position in the request, by which qualifiers name it.
    index: usize,
    uri: &'a str,
    url: Url,
}

/// A URL as messages show it: without the credentials, and without the query, which often holds some.
fn shown(url: &Url) -> String {
    quote(&format!("{}{}", url.origin().ascii_serialization(), url.path()))
}

/// The URL in `text`, if that is one of http or https.
pub fn web_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// Where the reply to a request for `url` leads, if it is a redirect to http or https.
fn redirect_target(url: &Url, reply: &Response<Incoming>) -> Option<Url> {
    if !matches!(reply.status().as_u16(), 301..=303 | 307 | 308) {
        return None;
    }
    let location = reply.headers().get(header::LOCATION)?.to_str().ok()?;
    let target = url.join(location).ok()?;
    web_url(target.as_str())
}

/// The error for a reply that has neither the content nor a redirect.
fn status_error(url: &Url, status: StatusCode) -> Error {
    let answer = format!("{} answers HTTP {status}", shown(url));
    match status.as_u16() {
        401 | 403 => Error::Denied(answer),
        404 | 410 => Error::NotFound(answer),
        429 => Error::TooMuch(answer),
        _ => Error::Failed(answer),
    }
}

/// Hashes a download from `url` with `function`, and requires it to have the `checksum`, if there is one.
async fn verified_digest(
    spool: &SpoolFile,
    function: DigestFunction,
    checksum: Option<Hash>,
    url: &Url,
) -> Result<Digest, Error> {
    let mut functions = vec![function];
    if let Some(checksum) = checksum {
        functions.push(checksum.function());
    }
    let file = spool.clone();
    let hashes = blocking(move || file.hashes(&functions)).await?;
    if let Some(wanted) = checksum
        && wanted != hashes[1]
    {
        let why = format!("the checksum of {} is {}, not {}", shown(url), hashes[1].hex(), wanted.hex());
        return Err(Error::Failed(why));
    }
    Ok(Digest { hash: hashes[0], size: spool.size() })
}

impl Downloader {
    pub fn new(cache: Arc<Cache>, spool_directory: PathBuf, options: Options) -> anyhow::Result<Self> {
        let files = ClientFiles { authorities: options.ca_certificate.clone(), certificate_and_key: None };
        let client = if options.allowed_hosts.is_empty() { None } else { Some(HttpClient::new(&files)?) };
        Ok(Self { cache, spool_directory, options, client, permits: Semaphore::new(MAX_PARALLEL_DOWNLOADS) })
    }

    /// Downloads an asset within the setting's timeout, or the shorter one that the client has asked for.
    pub async fn download(&self, name: &Name, asked_timeout: Option<Duration>) -> Result<FoundAsset, Error> {
        let timeout = match asked_timeout {
            Some(asked) if !asked.is_zero() => asked.min(self.options.timeout),
            _ => self.options.timeout,
        };
        tokio::time::timeout(timeout, self.try_each_uri(name)).await.unwrap_or(Err(Error::Late(timeout)))
    }

    /// Tries the URIs until one works. The error is that of the first on a listed host.
    async fn try_each_uri(&self, name: &Name) -> Result<FoundAsset, Error> {
        let mut candidates = Vec::new();
        for (index, uri) in name.uris.iter().enumerate() {
            if let Some(url) = web_url(uri) {
                candidates.push(Candidate { index, uri, url });
            }
        }
        // Those on listed hosts come first.
        candidates.sort_by_key(|candidate| self.client_for(&candidate.url).is_err());
        let mut first_error = None;
        for Candidate { index, uri, url } in candidates {
            let headers = name.qualifiers.headers(index, uri)?;
            match self.download_from(name, &url, headers).await {
                Ok(digest) => return Ok(FoundAsset { uri: uri.into(), digest }),
                Err(error) if first_error.is_none() => first_error = Some(error),
                Err(_) => {}
            }
        }
        Err(first_error.unwrap_or(Error::NotFound("no URI is http or https".into())))
    }

    /// The HTTP client, which is given out only for a URL on a listed host.
    fn client_for(&self, url: &Url) -> Result<&HttpClient, Error> {
        let is_listed = self.options.allowed_hosts.iter().any(|host| host.allows(url));
        match &self.client {
            Some(client) if is_listed => Ok(client),
            _ => Err(Error::Denied(format!("the host of {} is not in the setting assets.allowed_hosts", shown(url)))),
        }
    }

    /// Downloads from one URL, verifies the content and stores it.
    async fn download_from(&self, name: &Name, url: &Url, headers: HeaderMap) -> Result<Digest, Error> {
        let checksum = name.qualifiers.checksum()?;
        // A host that is not listed is refused without waiting for a permit.
        self.client_for(url)?;
        let _permit = self.permits.acquire().await;
        let reply = self.follow_redirects(url.clone(), headers, checksum).await?;
        let spool = self.spool(reply, url).await?;
        let digest = verified_digest(&spool, name.function, checksum, url).await?;
        let mut upload = self.cache.upload(Item::Blob(digest), Encoding::Plain)?;
        for offset in spool.piece_offsets() {
            let file = spool.clone();
            let piece = blocking(move || file.read_piece(offset)).await?;
            upload.write(piece).await?;
        }
        upload.finish().await?;
        Ok(digest)
    }

    /// Asks for `url`, and returns the reply that has the content. Each host on the way must be listed.
    async fn follow_redirects(
        &self,
        mut url: Url,
        mut headers: HeaderMap,
        checksum: Option<Hash>,
    ) -> Result<Response<Incoming>, Error> {
        for _ in 0..=MAX_REDIRECTS {
            let client = self.client_for(&url)?;
            let sent = client.send(Method::GET, &url, headers.clone(), http_client::whole(""), STALL).await;
            let reply = sent.map_err(|why| Error::Failed(format!("cannot get {}: {why}", shown(&url))))?;
            if reply.status() == StatusCode::OK {
                return Ok(reply);
            }
            let Some(next) = redirect_target(&url, &reply) else { return Err(status_error(&url, reply.status())) };
            if url.scheme() == "https" && next.scheme() == "http" && checksum.is_none() {
                let why = format!("{} leads from https to http, and there is no checksum", shown(&url));
                return Err(Error::Denied(why));
            }
            // The headers may hold credentials, which are for the first origin alone.
            if next.origin() != url.origin() {
                headers.clear();
            }
            url = next;
        }
        Err(Error::Failed(format!("there are more than {MAX_REDIRECTS} redirects, up to {}", shown(&url))))
    }

    /// Writes the body of `reply` to a temporary file.
    async fn spool(&self, mut reply: Response<Incoming>, url: &Url) -> Result<SpoolFile, Error> {
        let max_size = self.options.max_size.min(self.cache.largest_blob());
        let too_large = || {
            Error::TooMuch(format!(
                "{} is larger than {}: the setting assets.max_size, or half of cache.max_size",
                shown(url),
                Size(max_size)
            ))
        };
        if http_body::Body::size_hint(reply.body()).lower() > max_size {
            return Err(too_large());
        }
        let broke_off = |why| Error::Failed(format!("{} broke off: {why}", shown(url)));
        let mut spool = SpoolFile::create(&self.spool_directory)?;
        let mut gathered = Vec::new();
        while let Some(piece) = next_piece(reply.body_mut()).await.map_err(broke_off)? {
            gathered.extend_from_slice(&piece);
            if spool.size() + gathered.len() as u64 > max_size {
                return Err(too_large());
            }
            if gathered.len() as u64 >= PIECE_SIZE {
                spool.append(std::mem::take(&mut gathered)).await?;
            }
        }
        spool.append(gathered).await?;
        Ok(spool)
    }
}
