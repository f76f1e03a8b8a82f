//! The pieces of HTML that several pages have: badges, times, tables, forms and pagers.

use super::format;
use super::request::{PageRequest, ROWS_PER_PAGE};
use crate::base::terminal;
use crate::base::time::timestamp;
use maud::{Markup, Render, html};

/// The end of the year 9999, which is the last that RFC 3339 can write.
const MAX_TIME_MS: i64 = 253_402_300_799_000;
/// The style sheet's number for text that has no colour of its own.
const DEFAULT_COLOUR: u8 = 9;

/// A client's text, as a link if it is an http or https URL.
pub fn foreign_link(text: &str) -> Markup {
    match url::Url::parse(text) {
        Ok(url) if ["http", "https"].contains(&url.scheme()) => {
            html! { a href=(url.as_str()) rel="noreferrer noopener" { (text) } }
        }
        _ => html! { (text) },
    }
}

/// One of our messages as a sentence: with a capital, a full stop, and what stands in backticks marked as code.
pub fn sentence(message: &str) -> Markup {
    let mut letters = message.chars();
    let capitalized = match letters.next() {
        Some(first) => format!("{}{}", first.to_uppercase(), letters.as_str()),
        None => String::new(),
    };
    html! {
        @for (index, part) in capitalized.split('`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
        "."
    }
}

/// A time that is given in RFC 3339 and UTC. The script turns it into the reader's own time.
pub fn time(rfc3339: &str) -> Markup {
    let to_the_second = rfc3339.get(.."YYYY-MM-DDTHH:MM:SS".len());
    html! {
        @if let Some(text) = to_the_second { time datetime=(rfc3339) { (text.replace('T', " ")) " UTC" } }
    }
}

/// A time since the Unix epoch. It is left out if it is 0, which stands for "not set", or out of range.
pub fn time_ms(milliseconds: i64) -> Markup {
    html! {
        @if (1..MAX_TIME_MS).contains(&milliseconds) { (time(&timestamp(milliseconds as u64))) }
    }
}

/// A status of any kind, coloured by what it means.
pub fn badge(status: &str) -> Markup {
    let words = format::words(status);
    let tone = match words.as_str() {
        "succeeded" | "success" | "built" | "passed" | "hit" | "cached" | "completed" | "available" => "good",
        "failed" | "failure" | "timeout" | "failed to build" | "remote failure" => "bad",
        "running" | "started" | "executing" | "building" | "planning" | "stored" | "changed" | "delegated" => "busy",
        "disconnected" | "interrupted" | "flaky" | "miss" | "evicted" | "purged" | "canceled" | "cancelled"
        | "paused" => "wary",
        _ => "plain",
    };
    html! { span.badge.(tone) { (words) } }
}

/// Text with escape sequences, as a terminal would show it.
pub fn console(text: &str) -> Markup {
    html! {
        pre.console tabindex="0" {
            @for line in terminal::lines(text) {
                @for (style, words) in line {
                    @if style == terminal::Style::default() {
                        (words)
                    } @else {
                        @let colour = style.colour.unwrap_or(DEFAULT_COLOUR);
                        span class={ "c" (colour) @if style.is_bold { " bold" } } { (words) }
                    }
                }
                "\n"
            }
        }
    }
}

/// A table that scrolls sideways. A heading that begins with `#` is that of a column of numbers.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Markup>) -> Markup {
    html! {
        div.scroll tabindex="0" {
            table {
                thead { tr {
                    @for heading in headings {
                        th.number[heading.starts_with('#')] scope="col" { (heading.trim_start_matches('#')) }
                    }
                } }
                tbody { @for row in rows { (row) } }
            }
        }
    }
}

/// A list of [`fact`]s.
pub fn facts(facts: impl IntoIterator<Item = Markup>) -> Markup {
    html! { dl.facts { @for fact in facts { (fact) } } }
}

/// A name with its value. It is left out if the value is empty.
pub fn fact(name: &str, value: impl Render) -> Markup {
    let value = value.render();
    html! { @if !value.0.is_empty() { dt { (name) } dd { (value) } } }
}

pub fn card(heading: &str, content: Markup) -> Markup {
    html! { section.card { h2 { (heading) } (content) } }
}

/// A headline figure, with its name above and a remark below.
pub fn figure(name: &str, value: impl Render, remark: impl Render) -> Markup {
    html! { div.figure { span.faint { (name) } strong { (value) } span.faint { (remark) } } }
}

/// What stands in the place of an empty list.
pub fn empty_state(text: &str) -> Markup {
    html! { p.nothing { (text) } }
}

/// The value of `aria-current` for a link among tabs.
pub fn aria_current<T: PartialEq>(tab: T, current: T) -> Option<&'static str> {
    (tab == current).then_some("page")
}

/// The links to the previous and the next page of a list that goes by [`PageRequest::window`].
pub fn pager(request: &PageRequest, next_offset: Option<u64>) -> Markup {
    let offset = request.window().offset;
    html! {
        nav.pager aria-label="Pages" {
            @if offset > 0 {
                a rel="prev" href=(request.link_with("from", offset.saturating_sub(ROWS_PER_PAGE))) { "Previous" }
            }
            @if let Some(next) = next_offset { a rel="next" href=(request.link_with("from", next)) { "Next" } }
        }
    }
}

/// The link to the next page of a list that goes by a cursor in `parameter`. The last page has an empty cursor.
pub fn cursor_pager(request: &PageRequest, parameter: &str, cursor: &str, label: &str) -> Markup {
    html! {
        nav.pager aria-label="Pages" {
            @if !cursor.is_empty() { a rel="next" href=(request.link_with(parameter, cursor)) { (label) } }
        }
    }
}

/// A form's text field for a parameter, filled with its present value.
pub fn text_field(request: &PageRequest, parameter: &str, label: &str) -> Markup {
    html! { label { (label) input name=(parameter) value=(request.parameter(parameter)); } }
}

/// A form's choice of "any" or one of `values` for a parameter, with its present value selected.
pub fn choice(request: &PageRequest, parameter: &str, label: &str, values: &[&str]) -> Markup {
    html! {
        label {
            (label)
            select name=(parameter) {
                option value="" { "any" }
                @for value in values { option selected[request.parameter(parameter) == *value] { (value) } }
            }
        }
    }
}
