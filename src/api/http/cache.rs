//! Blobs, results and values over HTTP, as bazel-remote serves them.

use super::errors::Failure;
use super::{BINARY, Reply, empty, respond};
use crate::access::Caller;
use crate::api::Api;
use crate::api::body::{self, PROMPTLY};
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::cache::{self, ActionKey, Digest, Encoding, Error, Hash, Inline, Instance, Item, Part};
use futures_util::stream;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, header};
use http_body::{Body as _, Frame};
use hyper::body::Incoming;

/// As much as a gRPC message may hold.
const MAX_RESULT: u64 = 16 * MIB;

fn text<'a>(head: &'a Parts, name: &str) -> Option<std::borrow::Cow<'a, str>> {
    head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()))
}

fn accepts_zstd(head: &Parts) -> bool {
    let lists = head.headers.get_all(header::ACCEPT_ENCODING).iter().filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).any(|offer| {
        let (coding, weight) = offer.split_once(';').unwrap_or((offer, ""));
        let is_refused = weight.trim().strip_prefix("q=").is_some_and(|weight| weight.parse() == Ok(0.0));
        coding.trim().eq_ignore_ascii_case("zstd") && !is_refused
    })
}

fn content_encoding(head: &Parts) -> Result<Encoding, Failure> {
    match text(head, "content-encoding").unwrap_or_default().trim().to_ascii_lowercase().as_str() {
        "" | "identity" => Ok(Encoding::Plain),
        "zstd" => Ok(Encoding::Zstd),
        other => Err(Failure::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("the Content-Encoding {} is not supported; zstd is", quote(other)),
        )),
    }
}

/// GET or HEAD.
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
    response.headers_mut().extend(download.length().map(|length| (header::CONTENT_LENGTH, length.into())));
    *response.body_mut() = if download.is_small() {
        body::whole(download.collect().await?)
    } else {
        // An error from here on breaks the connection, so that the client cannot take a part for the whole.
        body::streamed(stream::try_unfold(download, async |mut download| {
            Ok(download.next().await.map_err(std::io::Error::other)?.map(|data| (Frame::data(data), download)))
        }))
    };
    Ok(response)
}

pub async fn put_blob(api: &Api, hash: Hash, head: &Parts, body: &mut Incoming) -> Reply {
    let stated = text(head, "x-digest-sizebytes").map(|size| {
        size.trim().parse().map_err(|_| Error::Invalid(format!("X-Digest-SizeBytes is not a size: {}", quote(&size))))
    });
    let plain_length = if content_encoding(head)? == Encoding::Plain { body.size_hint().exact() } else { None };
    let size = stated.transpose()?.or(plain_length);
    put(api, size.map_or(Item::UnsizedBlob(hash), |size| Item::Blob(Digest { hash, size })), head, body).await
}

pub async fn put(api: &Api, item: Item, head: &Parts, body: &mut Incoming) -> Reply {
    api.cache.local().check_size(body.size_hint().lower())?;
    let mut upload = api.cache.upload(item, content_encoding(head)?)?;
    while let Some(data) = body::next_data(body, PROMPTLY).await? {
        upload.write(data).await?;
    }
    upload.finish().await?.accept(&Instance::default());
    Ok(empty(StatusCode::OK))
}

/// GET or HEAD.
pub async fn get_result(api: &Api, action: &ActionKey) -> Reply {
    let result = api.cache.get_result(action, &Inline::default()).await?.encoded;
    let length = result.len().into();
    let mut response = respond(StatusCode::OK, BINARY, body::whole(result));
    response.headers_mut().insert(header::CONTENT_LENGTH, length);
    Ok(response)
}

pub async fn put_result(api: &Api, action: &ActionKey, caller: &Caller, head: &Parts, body: &mut Incoming) -> Reply {
    let check = |length: u64| match length {
        ..=MAX_RESULT => Ok(length),
        _ => Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, format!("a result may have {}", Size(MAX_RESULT)))),
    };
    let (encoding, mut data) = (content_encoding(head)?, Vec::new());
    let length = check(body.size_hint().exact().unwrap_or(MAX_RESULT))?;
    let _memory = api.memory.reserve(length).await.map_err(Error::from)?;
    while let Some(piece) = body::next_data(body, PROMPTLY).await? {
        data.extend_from_slice(&piece);
        check(data.len() as u64)?;
    }
    if encoding == Encoding::Zstd {
        data = cache::decompress(&data, MAX_RESULT)?;
        check(data.len() as u64)?;
    }
    match api.cache.put_result(action, data.into(), api.history.origin(&caller.name, None, None)).await {
        Err(Error::Invalid(why)) => Err(Error::Invalid(format!("{why}; other tools' data belongs under /kv/")).into()),
        outcome => {
            outcome?;
            Ok(empty(StatusCode::OK))
        }
    }
}
