//! Small things as the pages show them.

use super::Visit;
use crate::base::terminal;
use crate::base::time::timestamp;
use maud::{Markup, Render, html};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Rows of one page of a list.
pub const ROWS: u64 = 100;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A URL of ours, in which clients' text cannot become anything but a segment or a value.
#[derive(Clone)]
pub struct Link(String);

impl Link {
    pub fn to(segments: &[&str]) -> Self {
        Self(segments.iter().map(|segment| format!("/{}", utf8_percent_encode(segment, ESCAPED))).collect())
    }

    pub fn encoded(path: &str) -> Self {
        Self(format!("/{}", path.trim_start_matches('/')))
    }

    pub fn invocation(id: &str) -> Self {
        Self::to(&["invocations", id])
    }

    /// `digest` is [FUNCTION/]HASH/SIZE.
    pub fn digest(page: &str, digest: impl ToString) -> Self {
        Self::to(&["ui", page].into_iter().chain(digest.to_string().split('/')).collect::<Vec<_>>())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// An empty value is left out.
    pub fn with(self, name: &str, value: impl ToString) -> Self {
        let (value, separator) = (value.to_string(), if self.0.contains('?') { '&' } else { '?' });
        let [name, encoded] = [name, &value].map(|text| utf8_percent_encode(text, ESCAPED));
        if value.is_empty() { self } else { Self(format!("{}{separator}{name}={encoded}", self.0)) }
    }
}

impl Render for Link {
    fn render_to(&self, buffer: &mut String) {
        self.0.render_to(buffer);
    }
}

/// A client's URL. It is a link only if it is http or https.
pub fn foreign_link(text: &str) -> Markup {
    match url::Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme())) {
        Some(url) => html! { a href=(url.as_str()) rel="noreferrer noopener" { (text) } },
        None => html! { (text) },
    }
}

/// One of our messages, as a sentence with its code marked.
pub fn sentence(message: &str) -> Markup {
    let mut letters = message.chars();
    let text: String = letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect();
    html! { @for (place, part) in text.split('`').enumerate() { @if place % 2 == 1 { code { (part) } } @else { (part) } } "." }
}

pub fn count(number: u64) -> String {
    let digits = number.to_string();
    digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect::<Vec<_>>().join(",")
}

pub fn duration(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match seconds {
        ..0.9995 => format!("{:.0} ms", seconds * 1000.0),
        ..59.5 => format!("{seconds:.1} s"),
        ..3599.5 => format!("{} min {} s", whole / 60, whole % 60),
        _ => format!("{} h {} min", whole / 3600, whole / 60 % 60),
    }
}

pub fn money(amount: f64, currency: &str) -> String {
    let places = if amount > 0.0 { (1.0 - amount.log10().floor()).clamp(2.0, 8.0) } else { 2.0 };
    format!("{amount:.0$} {currency}", places as usize)
}

pub fn hit_rate(hits: u64, misses: u64) -> String {
    (hits * 100).checked_div(hits + misses).map_or("–".into(), |percent| format!("{percent}%"))
}

/// From RFC 3339 in UTC. The script turns it into the reader's own time.
pub fn time(text: &str) -> Markup {
    html! { @if let Some(plain) = text.get(..19) { time datetime=(text) { (plain.replace('T', " ")) " UTC" } } }
}

pub fn time_ms(milliseconds: i64) -> Markup {
    if (1..253_402_300_799_000).contains(&milliseconds) {
        time(&timestamp(milliseconds as u64))
    } else {
        html! {}
    }
}

pub fn short(id: &str) -> &str {
    if uuid::Uuid::try_parse(id).is_ok() { &id[..8] } else { &id[..id.floor_char_boundary(32)] }
}

pub fn badge(status: &str) -> Markup {
    let word = status.to_ascii_lowercase().replace('_', " ");
    let tone = match word.as_str() {
        "succeeded" | "success" | "built" | "passed" | "hit" | "cached" | "completed" | "available" => "good",
        "failed" | "failure" | "timeout" | "failed to build" | "remote failure" => "bad",
        "running" | "started" | "executing" | "building" | "planning" | "stored" | "changed" | "delegated" => "busy",
        "disconnected" | "interrupted" | "flaky" | "miss" | "evicted" | "purged" | "canceled" | "cancelled"
        | "paused" => "wary",
        _ => "plain",
    };
    html! { span.badge.(tone) { (word) } }
}

pub fn console(text: &str) -> Markup {
    html! {
        pre.console tabindex="0" {
            @for line in terminal::lines(text) {
                @for (style, words) in line {
                    @if style == terminal::Style::default() { (words) }
                    @else { span class={ "c" (style.colour.unwrap_or(9)) @if style.is_bold { " bold" } } { (words) } }
                }
                "\n"
            }
        }
    }
}

/// A head that begins with `#` is that of a column of numbers.
pub fn table(heads: &[&str], rows: Markup) -> Markup {
    html! {
        div.scroll tabindex="0" {
            table {
                thead { tr { @for head in heads { th.number[head.starts_with('#')] scope="col" { (head.trim_start_matches('#')) } } } }
                tbody { (rows) }
            }
        }
    }
}

/// Those with an empty value are left out.
pub fn facts<'a>(pairs: impl IntoIterator<Item = (&'a str, Markup)>) -> Markup {
    html! { dl.facts { @for (name, value) in pairs { @if !value.0.is_empty() { dt { (name) } dd { (value) } } } } }
}

pub fn figure(name: &str, value: impl Render, remark: impl Render) -> Markup {
    html! { div.figure { span.faint { (name) } strong { (value) } span.faint { (remark) } } }
}

pub fn nothing(text: &str) -> Markup {
    html! { p.nothing { (text) } }
}

/// For a list that goes by the parameter `from`.
pub fn pager(visit: &Visit, has_more: bool) -> Markup {
    let from = visit.number("from");
    html! {
        nav.pager aria-label="Pages" {
            @if from > 0 { a rel="prev" href=(visit.changing("from", from.saturating_sub(ROWS))) { "Previous" } }
            @if has_more { a rel="next" href=(visit.changing("from", from + ROWS)) { "Next" } }
        }
    }
}

pub fn field(visit: &Visit, name: &str, label: &str) -> Markup {
    html! { label { (label) input name=(name) value=(visit.parameter(name)); } }
}

pub fn choice(visit: &Visit, name: &str, label: &str, values: &[&str]) -> Markup {
    html! {
        label {
            (label)
            select name=(name) {
                option value="" { "any" }
                @for value in values { option selected[visit.parameter(name) == *value] { (value) } }
            }
        }
    }
}
