//! `/kv/`: opaque values, with as much WebDAV as sccache needs. Names are flat, so every collection exists and none
//! can be listed.

use super::errors::Failure;
use super::{Reply, cache, empty_response, respond};
use crate::api::{Api, body};
use crate::cache::{Error, Item};
use http::request::Parts;
use http::{HeaderValue, StatusCode, header};
use hyper::body::Incoming;

const METHODS: &str = "GET, HEAD, PUT, DELETE, PROPFIND, MKCOL, OPTIONS";

/// Answers a request for the value or collection `name`, which is the decoded path below `/kv/`.
pub async fn serve(api: &Api, name: Vec<u8>, head: &Parts, body: &mut Incoming) -> Reply {
    let is_collection = name.last().is_none_or(|&last| last == b'/');
    match head.method.as_str() {
        "OPTIONS" => {
            let mut response = empty_response(StatusCode::OK);
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(METHODS));
            response.headers_mut().insert("dav", HeaderValue::from_static("1"));
            Ok(response)
        }
        "MKCOL" => Ok(empty_response(StatusCode::CREATED)),
        "PROPFIND" if is_collection => {
            Ok(properties_response(head, "<D:resourcetype><D:collection/></D:resourcetype>"))
        }
        _ if is_collection => Err(Failure::wrong_method("PROPFIND, MKCOL, OPTIONS")),
        "PROPFIND" => {
            let item = Item::Value(name);
            let size = api.cache.local().size_of(&item).ok_or_else(|| Error::NotFound(item.to_string()))?;
            Ok(properties_response(head, &format!("<D:resourcetype/><D:getcontentlength>{size}</D:getcontentlength>")))
        }
        "GET" | "HEAD" => cache::get(api, Item::Value(name), head).await,
        "PUT" => cache::put(api, Item::Value(name), head, body).await,
        "DELETE" => delete(api, name).await,
        _ => Err(Failure::wrong_method(METHODS)),
    }
}

async fn delete(api: &Api, name: Vec<u8>) -> Reply {
    let was_there = api.cache.local().remove_value(&name).await?;
    if !was_there {
        return Err(Error::NotFound(Item::Value(name).to_string()).into());
    }
    Ok(empty_response(StatusCode::NO_CONTENT))
}

/// The response to a PROPFIND. `properties` is the XML of those that depend on the resource.
fn properties_response(head: &Parts, properties: &str) -> http::Response<body::Body> {
    let path = head.uri.path().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    // We keep no time of modification, but sccache fails on a reply without one.
    let modified = "<D:getlastmodified>Thu, 01 Jan 1970 00:00:00 GMT</D:getlastmodified>";
    let xml = format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<D:multistatus xmlns:D=\"DAV:\"><D:response><D:href>{path}</D:href>\
         <D:propstat><D:prop>{properties}{modified}</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat>\
         </D:response></D:multistatus>\n"
    );
    respond(StatusCode::MULTI_STATUS, "application/xml; charset=utf-8", body::whole(xml))
}
