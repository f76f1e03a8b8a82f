//! The actions that were executed remotely for a build.

use super::tab_link;
use crate::api::web::link::Link;
use crate::api::web::{PageRequest, format, widgets};
use crate::base::size::Size;
use crate::insight::{Build, Error, Execution};
use maud::{Markup, html};

pub async fn tab(request: &PageRequest, build: &Build) -> Result<Markup, Error> {
    if build.executions == 0 {
        return Ok(html! {
            p.nothing {
                "Nothing was executed here. Actions that ran on the client are among the "
                a href=(tab_link(build, "lookups")) { "lookups" } "."
            }
        });
    }
    let executions = request.insight().executions(build, request.parameter("target"), request.window()).await?;
    let headings = ["Status", "Target", "Mnemonic", "Worker", "#Queued", "#Duration", "#CPU", "#Memory"];
    Ok(html! {
        form.filters action=(tab_link(build, "actions")) {
            (widgets::text_field(request, "target", "Target"))
            button { "Filter" }
        }
        (widgets::table(&headings, executions.items.iter().map(execution_row)))
        (widgets::pager(request, executions.next_offset))
    })
}

fn execution_row(execution: &Execution) -> Markup {
    let name = execution.target.as_deref().unwrap_or(format::short_id(&execution.id));
    html! {
        tr {
            td { (widgets::badge(execution.outcome.name())) }
            td.wide { a href=(Link::execution(&execution.id)) { (name) } }
            td { (execution.mnemonic.as_deref().unwrap_or_default()) }
            td { (execution.worker.as_deref().unwrap_or_default()) }
            td.number { (format::optional_duration(execution.queued_seconds)) }
            td.number { (format::optional_duration(execution.duration_seconds)) }
            td.number { (format::optional_duration(execution.cpu_seconds)) }
            td.number { @if let Some(bytes) = execution.peak_memory_bytes { (Size(bytes)) } }
        }
    }
}
