//! Downloads, from the hosts that the operator lists and within bounds.

use super::{Error, Fetch, Found, Name, Options};
use crate::base::background::blocking;
use crate::base::http_client::{self, HttpClient, STALL, next_piece};
use crate::base::pem::ClientFiles;
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::base::{disk, files::AtPath};
use crate::cache::{Cache, Digest, Encoding, Hash, Item};
use bytes::Bytes;
use http::{HeaderMap, Method, Response, header};
use hyper::body::Incoming;
use rustix::fs::{Mode, OFlags};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use url::Url;

const AT_ONCE: usize = 4;
const MOST_REDIRECTS: usize = 10;
const PIECE: u64 = MIB;

pub struct Downloader {
    cache: Arc<Cache>,
    folder: PathBuf,
    options: Options,
    /// `None` while no host is listed.
    client: Option<HttpClient>,
    turns: Semaphore,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::TooMuch(format!("cannot keep the download: {error}"))
    }
}

/// Neither the credentials nor the query, which often is one.
fn shown(url: &Url) -> String {
    quote(&format!("{}{}", url.origin().ascii_serialization(), url.path()))
}

fn web_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()))
}

impl Downloader {
    pub fn new(cache: Arc<Cache>, folder: PathBuf, options: Options) -> anyhow::Result<Self> {
        let files = ClientFiles { authorities: options.ca_certificate.clone(), certificate_and_key: None };
        let client = (!options.allowed_hosts.is_empty()).then(|| HttpClient::new(&files)).transpose()?;
        Ok(Self { cache, folder, options, client, turns: Semaphore::new(AT_ONCE) })
    }

    pub fn admit(&self, Fetch { name, may_download, .. }: &Fetch) -> Result<(), Error> {
        let unknown = |more: &str| {
            Err(Error::NotFound(format!("no such asset has been pushed, or its content has been evicted{more}")))
        };
        match name.qualifiers.unsupported() {
            _ if !name.uris.iter().any(|uri| web_url(uri).is_some()) => unknown(""),
            _ if name.is_directory => unknown("; directories are not downloaded"),
            Some(qualifier) => {
                Err(Error::Invalid(format!("a download cannot honour the qualifier {}", quote(qualifier))))
            }
            None if !may_download => Err(Error::Denied(
                "it is not in the cache, and a download needs the permission `write` or `execute`".into(),
            )),
            None => Ok(()),
        }
    }

    /// Tries each URI. The error is that of the first on a listed host.
    pub async fn download(&self, name: &Name, asked_time: Option<Duration>) -> Result<Found, Error> {
        let time = asked_time.filter(|time| !time.is_zero()).unwrap_or(Duration::MAX).min(self.options.timeout);
        let mut urls: Vec<_> =
            name.uris.iter().enumerate().filter_map(|(place, uri)| Some((place, uri, web_url(uri)?))).collect();
        urls.sort_by_key(|(.., url)| self.client_for(url).is_err());
        let try_all = async {
            let mut first_error = None;
            for (place, uri, url) in urls {
                match self.take(name, url, name.qualifiers.headers(place, uri)?).await {
                    Ok(digest) => return Ok((uri.clone(), digest)),
                    Err(error) => _ = first_error.get_or_insert(error),
                }
            }
            Err(first_error.unwrap_or(Error::NotFound("no URI is http or https".into())))
        };
        tokio::time::timeout(time, try_all).await.unwrap_or(Err(Error::Late(time)))
    }

    fn client_for(&self, url: &Url) -> Result<&HttpClient, Error> {
        let unlisted =
            || Error::Denied(format!("the host of {} is not in the setting assets.allowed_hosts", shown(url)));
        self.client
            .as_ref()
            .filter(|_| self.options.allowed_hosts.iter().any(|host| host.allows(url)))
            .ok_or_else(unlisted)
    }

    async fn open(
        &self,
        mut url: Url,
        mut headers: HeaderMap,
        has_checksum: bool,
    ) -> Result<Response<Incoming>, Error> {
        for _ in 0..=MOST_REDIRECTS {
            let sent =
                self.client_for(&url)?.send(Method::GET, &url, headers.clone(), http_client::whole(""), STALL).await;
            let reply = sent.map_err(|why| Error::Failed(format!("cannot get {}: {why}", shown(&url))))?;
            let answer = format!("{} answers HTTP {}", shown(&url), reply.status());
            let place = reply
                .headers()
                .get(header::LOCATION)
                .and_then(|place| web_url(url.join(place.to_str().ok()?).ok()?.as_str()));
            let next = match (reply.status().as_u16(), place) {
                (200, _) => return Ok(reply),
                (301..=303 | 307 | 308, Some(next))
                    if has_checksum || next.scheme() == "https" || url.scheme() == "http" =>
                {
                    next
                }
                (301..=303 | 307 | 308, Some(_)) => {
                    return Err(Error::Denied(format!(
                        "{} leads from https to http, and there is no checksum",
                        shown(&url)
                    )));
                }
                (401 | 403, _) => return Err(Error::Denied(answer)),
                (404 | 410, _) => return Err(Error::NotFound(answer)),
                (429, _) => return Err(Error::TooMuch(answer)),
                _ => return Err(Error::Failed(answer)),
            };
            if next.origin() != url.origin() {
                headers.clear();
            }
            url = next;
        }
        Err(Error::Failed(format!("there are more than {MOST_REDIRECTS} redirects, up to {}", shown(&url))))
    }

    async fn take(&self, name: &Name, url: Url, headers: HeaderMap) -> Result<Digest, Error> {
        let (checksum, _) = (name.qualifiers.checksum()?, self.client_for(&url)?);
        let _turn = self.turns.acquire().await;
        let (file, size) = self.spool(self.open(url.clone(), headers, checksum.is_some()).await?, &url).await?;
        let (functions, spooled) = ([name.function].into_iter().chain(checksum.map(|it| it.function())), file.clone());
        let hashes = blocking(move || {
            let mut hashers: Vec<_> = functions.map(|function| function.hasher(size)).collect();
            for offset in (0..size).step_by(PIECE as usize) {
                let piece = piece(&spooled, offset, size)?;
                hashers.iter_mut().for_each(|hasher| hasher.update(&piece));
            }
            Ok::<Vec<Hash>, io::Error>(hashers.into_iter().map(|hasher| hasher.finish()).collect())
        })
        .await?;
        if let Some((wanted, found)) = checksum.zip(hashes.get(1)).filter(|(wanted, found)| wanted != *found) {
            return Err(Error::Failed(format!(
                "the checksum of {} is {}, not {}",
                shown(&url),
                found.hex(),
                wanted.hex()
            )));
        }
        let digest = Digest { hash: hashes[0], size };
        let mut upload = self.cache.upload(Item::Blob(digest), Encoding::Plain)?;
        for offset in (0..size).step_by(PIECE as usize) {
            let file = file.clone();
            upload.write(blocking(move || piece(&file, offset, size)).await?).await?;
        }
        Ok(upload.finish().await.map(|()| digest)?)
    }

    /// The cache takes only content whose hash it is told first, so this goes to a file without a name.
    async fn spool(&self, mut reply: Response<Incoming>, url: &Url) -> Result<(Arc<File>, u64), Error> {
        let limit = self.options.max_size.min(self.cache.largest_blob());
        let too_large = || {
            Error::TooMuch(format!(
                "{} is larger than {}: the setting assets.max_size, or half of cache.max_size",
                shown(url),
                Size(limit)
            ))
        };
        if http_body::Body::size_hint(reply.body()).lower() > limit {
            return Err(too_large());
        }
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let file =
            Arc::new(File::from(rustix::fs::open(&self.folder, flags, Mode::RUSR | Mode::WUSR).at(&self.folder)?));
        let (mut size, mut gathered) = (0, Vec::new());
        loop {
            let next = next_piece(reply.body_mut())
                .await
                .map_err(|why| Error::Failed(format!("{} broke off: {why}", shown(url))))?;
            gathered.extend_from_slice(next.as_deref().unwrap_or_default());
            if size + gathered.len() as u64 > limit {
                return Err(too_large());
            }
            if next.is_none() || gathered.len() as u64 >= PIECE {
                let (data, file, folder) = (std::mem::take(&mut gathered), file.clone(), self.folder.clone());
                size += data.len() as u64;
                // The last part of the disk is the event log's.
                let has_room = move || disk::capacity(&folder).map(|capacity| capacity.free > capacity.floor() / 2);
                blocking(
                    move || {
                        if has_room()? { (&*file).write_all(&data) } else { Err(io::ErrorKind::StorageFull.into()) }
                    },
                )
                .await?;
            }
            if next.is_none() {
                return Ok((file, size));
            }
        }
    }
}

fn piece(file: &File, offset: u64, size: u64) -> io::Result<Bytes> {
    let mut piece = vec![0; PIECE.min(size - offset) as usize];
    file.read_exact_at(&mut piece, offset).map(|()| piece.into())
}
