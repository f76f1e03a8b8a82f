//! The end of a build's console output.

use super::{absence_note, tab_link};
use crate::api::web::{PageRequest, widgets};
use crate::base::size::KIB;
use crate::insight::{Build, ConsoleTail, Error};
use maud::{Markup, html};

const MAX_TAB_BYTES: u64 = 512 * KIB;
pub const MAX_OVERVIEW_BYTES: u64 = 16 * KIB;

pub async fn tab(request: &PageRequest, build: &Build) -> Result<Markup, Error> {
    let console = request.insight().console_tail(build, MAX_TAB_BYTES).await?;
    if console.text.is_empty() {
        return Ok(absence_note(build, "console output"));
    }
    Ok(html! {
        p.faint {
            @if console.is_truncated { "This is the end of the log. " }
            a href=(tab_link(build, "log.txt")) { "All of it as plain text" }
        }
        (widgets::console(&console.text))
    })
}

pub fn overview_card(build: &Build, console: &ConsoleTail) -> Markup {
    html! {
        section.card.brief {
            div.heading {
                h2 { "Log" }
                a href=(tab_link(build, "log")) { "The whole log" }
            }
            (widgets::console(&console.text))
        }
    }
}
