//! The lines that point Bazel at this daemon.

use super::request::Transport;
use super::{Page, PageRequest, PageResult};
use crate::access::Need;
use crate::api::admission;
use http::uri::Authority;
use maud::{Markup, html};

const DEFAULT_ADDRESS: &str = "127.0.0.1:8980";

pub fn page(request: &PageRequest) -> PageResult {
    let content = html! {
        h1 { "Set up" }
        (instructions(request))
    };
    Ok(Page::outside_sections("Set up", content).into())
}

pub fn instructions(request: &PageRequest) -> Markup {
    html! {
        section.card {
            p {
                "Add these lines to your " code { ".bazelrc" } " and build. "
                "Each build then appears here, with its log and the reasons for its cache misses."
            }
            pre.console tabindex="0" { (bazelrc_lines(request)) }
            p.faint {
                "With " code { "--remote_executor" } " in place of " code { "--remote_cache" }
                " the actions run here too. "
                code { "buildyard setup CLIENT" } " prints the settings for Buck2, Pants, justbuild, ccache and others."
            }
        }
    }
}

/// The lines name the address by which the browser reached us.
fn bazelrc_lines(request: &PageRequest) -> Markup {
    let authority = admission::authority(&request.head.uri, &request.head.headers);
    let address = authority.filter(|text| text.parse::<Authority>().is_ok()).unwrap_or(DEFAULT_ADDRESS);
    let secure = if request.transport == Transport::Tls { "s" } else { "" };
    let needs_token = !request.api.access.anonymous().meet(Need::Write);
    html! {
        "build --remote_cache=grpc" (secure) "://" (address) "\n"
        "build --bes_backend=grpc" (secure) "://" (address) "\n"
        "build --bes_results_url=http" (secure) "://" (address) "/invocations\n"
        @if needs_token {
            "build '--remote_header=authorization=Bearer TOKEN'\n"
            "build '--bes_header=authorization=Bearer TOKEN'\n"
        }
    }
}
