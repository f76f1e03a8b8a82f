//! The pages' style sheet, script and icon, which are compiled into the binary.

use super::response::set_header;
use crate::api::body::{self, Body};
use crate::api::http::respond;
use http::{Response, StatusCode, header};

/// The response for `/ui/NAME`, if that is an asset.
pub fn serve(name: &str) -> Option<Response<Body>> {
    let (content_type, content) = match name {
        "style.css" => ("text/css; charset=utf-8", include_str!("assets/style.css")),
        "live.js" => ("text/javascript; charset=utf-8", include_str!("assets/live.js")),
        "icon.svg" => ("image/svg+xml", include_str!("assets/icon.svg")),
        _ => return None,
    };
    let mut response = respond(StatusCode::OK, content_type, body::whole(content));
    set_header(&mut response, header::CACHE_CONTROL, "max-age=600");
    Some(response)
}
