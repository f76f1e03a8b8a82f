//! Blobs, results and values over HTTP, as bazel-remote serves them.

use super::errors::Failure;
use super::{BINARY, Reply, empty_response, respond};
use crate::access::Caller;
use crate::api::Api;
use crate::api::body::{self, STALL_TIMEOUT};
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::cache::{self, ActionKey, Digest, Encoding, Error, Hash, Inline, Instance, Item, Part};
use futures_util::stream;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, header};
use http_body::{Body as _, Frame};
use hyper::body::Incoming;
use std::borrow::Cow;
use std::io;

/// A result may be as large as a gRPC message.
const MAX_RESULT_SIZE: u64 = 16 * MIB;

fn header_text<'a>(head: &'a Parts, name: &str) -> Option<Cow<'a, str>> {
    head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()))
}

/// Whether an Accept-Encoding header offers zstd, with a weight other than 0.
fn accepts_zstd(head: &Parts) -> bool {
    for list in head.headers.get_all(header::ACCEPT_ENCODING) {
        for offer in list.to_str().unwrap_or_default().split(',') {
            let (coding, parameter) = offer.split_once(';').unwrap_or((offer, ""));
            let weight = parameter.trim().strip_prefix("q=");
            let is_refused = weight.is_some_and(|weight| weight.parse() == Ok(0.0));
            if coding.trim().eq_ignore_ascii_case("zstd") && !is_refused {
                return true;
            }
        }
    }
    false
}

fn content_encoding(head: &Parts) -> Result<Encoding, Failure> {
    let name = header_text(head, "content-encoding").unwrap_or_default();
    match name.trim().to_ascii_lowercase().as_str() {
        "" | "identity" => Ok(Encoding::Plain),
        "zstd" => Ok(Encoding::Zstd),
        other => Err(Failure::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("the Content-Encoding {} is not supported; zstd is", quote(other)),
        )),
    }
}

/// Answers a GET or HEAD for a blob or a value.
pub async fn get(api: &Api, item: Item, head: &Parts) -> Reply {
    let mut response = respond(StatusCode::OK, BINARY, body::whole(""));
    response.headers_mut().insert(header::VARY, HeaderValue::from_static("accept-encoding"));
    if head.method == Method::HEAD {
        let size = api.cache.local().size_of(&item).ok_or_else(|| Error::NotFound(item.to_string()))?;
        response.headers_mut().insert(header::CONTENT_LENGTH, size.into());
        return Ok(response);
    }

    let encoding = if accepts_zstd(head) { Encoding::Zstd } else { Encoding::Plain };
    let download = api.cache.download(&Instance::default(), &item, Part::whole(encoding)).await?;
    if encoding == Encoding::Zstd {
        response.headers_mut().insert(header::CONTENT_ENCODING, HeaderValue::from_static("zstd"));
    }
    if let Some(length) = download.length() {
        response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    }
    *response.body_mut() = if download.is_small() {
        body::whole(download.collect().await?)
    } else {
        // An error from here on breaks the connection, so that the client cannot take a part for the whole.
        body::streamed(stream::try_unfold(download, async |mut download| {
            let piece = download.next().await.map_err(io::Error::other)?;
            Ok(piece.map(|data| (Frame::data(data), download)))
        }))
    };
    Ok(response)
}

/// Stores a blob. Its size is what X-Digest-SizeBytes says, or else the length of an uncompressed body, if known.
pub async fn put_blob(api: &Api, hash: Hash, head: &Parts, body: &mut Incoming) -> Reply {
    let encoding = content_encoding(head)?;
    let size = match header_text(head, "x-digest-sizebytes") {
        Some(stated) => Some(parse_stated_size(&stated)?),
        None if encoding == Encoding::Plain => body.size_hint().exact(),
        None => None,
    };
    let item = match size {
        Some(size) => Item::Blob(Digest { hash, size }),
        None => Item::UnsizedBlob(hash),
    };
    put(api, item, head, body).await
}

fn parse_stated_size(text: &str) -> Result<u64, Error> {
    text.trim().parse().map_err(|_| Error::Invalid(format!("X-Digest-SizeBytes is not a size: {}", quote(text))))
}

/// Stores a blob or a value.
pub async fn put(api: &Api, item: Item, head: &Parts, body: &mut Incoming) -> Reply {
    api.cache.local().check_size(body.size_hint().lower())?;
    let mut upload = api.cache.upload(item, content_encoding(head)?)?;
    while let Some(data) = body::next_data(body, Some(STALL_TIMEOUT)).await? {
        upload.write(data).await?;
    }
    let stored = upload.finish().await?;
    stored.accept(&Instance::default());
    Ok(empty_response(StatusCode::OK))
}

/// Answers a GET or HEAD for an action's result.
pub async fn get_result(api: &Api, action: &ActionKey) -> Reply {
    let hit = api.cache.get_result(action, &Inline::default()).await?;
    let length = hit.encoded.len();
    let mut response = respond(StatusCode::OK, BINARY, body::whole(hit.encoded));
    response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    Ok(response)
}

pub async fn put_result(api: &Api, action: &ActionKey, caller: &Caller, head: &Parts, body: &mut Incoming) -> Reply {
    let encoding = content_encoding(head)?;
    let expected_size = body.size_hint().exact().unwrap_or(MAX_RESULT_SIZE);
    check_result_size(expected_size)?;
    let _memory = api.memory.reserve(expected_size).await.map_err(Error::from)?;

    let mut data = Vec::new();
    while let Some(piece) = body::next_data(body, Some(STALL_TIMEOUT)).await? {
        data.extend_from_slice(&piece);
        check_result_size(data.len() as u64)?;
    }
    if encoding == Encoding::Zstd {
        data = cache::decompress(&data, MAX_RESULT_SIZE)?;
        check_result_size(data.len() as u64)?;
    }

    let origin = api.history.origin(&caller.name, None, None);
    match api.cache.put_result(action, data.into(), origin).await {
        Ok(_) => Ok(empty_response(StatusCode::OK)),
        Err(Error::Invalid(why)) => Err(Error::Invalid(format!("{why}; other tools' data belongs under /kv/")).into()),
        Err(error) => Err(error.into()),
    }
}

fn check_result_size(size: u64) -> Result<(), Failure> {
    if size > MAX_RESULT_SIZE {
        let message = format!("a result may have {}", Size(MAX_RESULT_SIZE));
        return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, message));
    }
    Ok(())
}
