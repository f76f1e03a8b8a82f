//! One action: what it is, and how it went.

use super::layout::Section;
use super::link::Link;
use super::widgets::{self, fact};
use super::{Page, PageRequest, PageResult, blobs, directories, format};
use crate::base::size::Size;
use crate::base::text::shell_words;
use crate::cache::Instance;
use crate::insight::{
    ActionDefinition, ActionReport, ActionResources, ActionStatus, ActionTiming, DirectoryEntry, DirectoryListing,
    NamedValue, OutputStream, Paged, ResultReport,
};
use maud::{Markup, html};

pub async fn execution_page(request: &PageRequest, id: &str) -> PageResult {
    let report = request.insight().executed_action(id).await?;
    Ok(page(&report).into())
}

pub async fn cached_action_page(request: &PageRequest, digest: &str) -> PageResult {
    let instance = Instance::parse(request.parameter("instance"))?;
    let mut report = request.insight().cached_action(&instance, digest).await?;
    // The link tells what the cache does not know.
    report.target = request.parameter("target").into();
    report.mnemonic = request.parameter("mnemonic").into();
    if report.invocation_id.is_empty() {
        report.invocation_id = request.parameter("invocation").into();
    }
    Ok(page(&report).into())
}

fn page(report: &ActionReport) -> Page {
    let name = format!("{} {}", report.mnemonic, report.target);
    let title = if name.trim().is_empty() { "Action" } else { name.trim() };
    let content = html! {
        div.title {
            h1 { (title) }
            (widgets::badge(report.status.name()))
        }
        (byline(report))
        @if let Some(error) = &report.error { p.notice { (error) } }
        @if report.status == ActionStatus::NoResult {
            p.notice { "It has no result in the cache: it failed, or its result was evicted or purged." }
        }
        @if let Some(result) = &report.result { (run_cards(result)) }
        (command_card(report.definition.as_ref()))
        @if let Some(result) = &report.result { (outputs_card(&result.outputs)) }
        (inputs_card(report.inputs.as_ref()))
    };
    Page { is_live: report.status == ActionStatus::Running, ..Page::new(title, Section::BUILDS, content) }
}

fn byline(report: &ActionReport) -> Markup {
    let invocation = &report.invocation_id;
    html! {
        p.byline {
            @if !invocation.is_empty() {
                a href=(Link::invocation(invocation)) { "Invocation " (format::short_id(invocation)) }
            }
            @if !report.writer.is_empty() { span { "Stored by " (report.writer) } }
            @if let Some(digest) = report.digest { span.mono { (digest) } }
        }
    }
}

/// How the run went: its time, its resources and what it printed.
fn run_cards(result: &ResultReport) -> Markup {
    html! {
        div.columns {
            (timing_card(&result.timing))
            (resources_card(result.exit_code, &result.resources))
        }
        @if let Some(stream) = &result.stderr { (stream_card("Standard error", stream)) }
        @if let Some(stream) = &result.stdout { (stream_card("Standard output", stream)) }
    }
}

fn timing_card(timing: &ActionTiming) -> Markup {
    let facts = [
        fact("Started", timing.started_ms.map(widgets::time_ms).unwrap_or_default()),
        fact("Queued", format::optional_duration(timing.queued_seconds)),
        fact("Fetching inputs", format::optional_duration(timing.input_fetch_seconds)),
        fact("Running", format::optional_duration(timing.execution_seconds)),
        fact("Storing outputs", format::optional_duration(timing.output_upload_seconds)),
        fact("In all", format::optional_duration(timing.total_seconds)),
    ];
    widgets::card("Timing", widgets::facts(facts))
}

fn resources_card(exit_code: i32, resources: &ActionResources) -> Markup {
    let mut charges = Vec::new();
    for charge in &resources.charges {
        charges.push(format!("{} ({})", format::money(charge.amount, &charge.currency), charge.category));
    }
    let facts = [
        fact("Exit code", exit_code),
        fact("Signal", &resources.signal),
        fact("Worker", &resources.worker),
        fact("User CPU", format::optional_duration(resources.user_cpu_seconds)),
        fact("System CPU", format::optional_duration(resources.system_cpu_seconds)),
        fact("Peak memory", html! { @if let Some(bytes) = resources.peak_memory_bytes { (Size(bytes)) } }),
        fact("Cost", charges.join(", ")),
    ];
    widgets::card("Resources", widgets::facts(facts))
}

fn stream_card(name: &str, stream: &OutputStream) -> Markup {
    html! {
        section.card {
            div.heading {
                h2 { (name) }
                @if stream.tail.is_some() { a href=(Link::digest("blobs", stream.digest)) { "Download" } }
            }
            @if let Some(tail) = &stream.tail { (blobs::tail(tail)) } @else { (blobs::evicted_badge()) }
        }
    }
}

fn command_card(definition: Option<&ActionDefinition>) -> Markup {
    let Some(definition) = definition else { return widgets::card("Command", blobs::evicted_badge()) };
    let facts = [
        fact("Environment", monospaced_lines(&assignments(&definition.environment))),
        fact("Platform", monospaced_lines(&assignments(&definition.platform))),
        fact("Working directory", monospaced_lines(&definition.working_directory)),
        fact("Timeout", format::optional_duration(definition.timeout.map(|timeout| timeout.as_secs_f64()))),
        fact("Cacheable", if definition.is_cacheable { "" } else { "no" }),
    ];
    let content = html! {
        pre.code tabindex="0" {
            (shell_words(&definition.arguments))
            @if definition.has_more_arguments { " …" }
        }
        (widgets::facts(facts))
    };
    widgets::card("Command", content)
}

/// A line NAME=VALUE for each.
fn assignments(values: &[NamedValue]) -> String {
    let lines: Vec<_> = values.iter().map(|NamedValue { name, value }| format!("{name}={value}")).collect();
    lines.join("\n")
}

fn monospaced_lines(text: &str) -> Markup {
    html! { @if !text.is_empty() { span.lines.mono { (text) } } }
}

fn outputs_card(outputs: &Paged<DirectoryEntry>) -> Markup {
    let content = html! {
        (directories::entry_table(&outputs.items, ""))
        @if outputs.next_offset.is_some() { p.faint { "These are the first " (outputs.items.len()) "." } }
    };
    widgets::card("Outputs", content)
}

fn inputs_card(inputs: Option<&DirectoryListing>) -> Markup {
    let Some(inputs) = inputs else {
        let text = "They are not in the cache: they have been evicted, or the action ran on its client, which uploads \
                    none.";
        return widgets::card("Inputs", html! { p.faint { (text) } });
    };
    html! {
        section.card {
            div.heading {
                h2 { "Inputs" }
                @if inputs.entries.next_offset.is_some() {
                    a href=(Link::digest("trees", inputs.digest)) { "All " (inputs.entry_count) }
                }
            }
            (directories::entry_table(&inputs.entries.items, ""))
        }
    }
}
