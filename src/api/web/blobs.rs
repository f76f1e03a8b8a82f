//! A blob as text, and as a download.

use super::layout::Section;
use super::link::Link;
use super::response::set_header;
use super::{Page, PageReply, PageRequest, PageResult, widgets};
use crate::base::size::{KIB, Size};
use crate::cache::Item;
use crate::insight::BlobTail;
use http::header;
use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

const MAX_TEXT_BYTES: u64 = 512 * KIB;

pub async fn text_page(request: &PageRequest, digest: &str) -> PageResult {
    let digest = request.insight().find_blob(digest)?;
    let end = request.insight().blob_tail(digest, MAX_TEXT_BYTES).await?;
    let name = request.optional_parameter("name").unwrap_or("Blob");
    let content = html! {
        h1 { (name) }
        p.byline {
            span.mono { (digest) }
            span { (Size(digest.size)) }
            a href=(Link::download(digest, name)) { "Download" }
        }
        (tail(&end))
    };
    Ok(Page::new(name, Section::BUILDS, content).into())
}

/// The end of a blob, as a terminal would show it.
pub fn tail(tail: &BlobTail) -> Markup {
    let Some(text) = &tail.text else { return widgets::empty_state("It is not text.") };
    html! {
        @if tail.tail_bytes < tail.blob_bytes {
            p.faint { "This is the last " (Size(tail.tail_bytes)) " of " (Size(tail.blob_bytes)) "." }
        }
        (widgets::console(text))
    }
}

pub fn evicted_badge() -> Markup {
    widgets::badge("evicted")
}

/// Sends a blob as the HTTP cache does, but as an attachment, so that no browser shows it as a page of ours.
pub async fn download(request: &PageRequest, digest: &str) -> PageResult {
    let digest = request.insight().find_blob(digest)?;
    let mut response = match crate::api::http::get_item(&request.api, Item::Blob(digest), &request.head).await {
        Ok(response) => response,
        Err(failure) => failure.into_response("GET /ui"),
    };
    let file_name = match request.parameter("name").rsplit('/').next() {
        None | Some("") => digest.hash.hex(),
        Some(last_segment) => last_segment.into(),
    };
    let disposition = format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(&file_name, NON_ALPHANUMERIC));
    set_header(&mut response, header::CONTENT_DISPOSITION, &disposition);
    Ok(PageReply::Response(response))
}
