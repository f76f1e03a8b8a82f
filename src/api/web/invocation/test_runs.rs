//! The runs of a build's tests.

use super::{absence_note, log_link};
use crate::api::web::{PageRequest, format, widgets};
use crate::insight::{Build, Error, TestRun};
use maud::{Markup, html};

pub async fn tab(request: &PageRequest, build: &Build) -> Result<Markup, Error> {
    let runs = request.insight().test_runs(build, request.parameter("target"), request.window()).await?;
    if runs.items.is_empty() {
        return Ok(absence_note(build, "tests"));
    }
    let headings = ["Status", "Test", "#Run", "#Shard", "#Attempt", "#Duration", "Log"];
    Ok(html! {
        (widgets::table(&headings, runs.items.iter().map(test_row)))
        (widgets::pager(request, runs.next_offset))
    })
}

fn test_row(test: &TestRun) -> Markup {
    html! {
        tr {
            td { (widgets::badge(&test.status)) }
            td.wide { (test.label) @if test.is_cached { " " span.faint { "cached" } } }
            td.number { (test.run) }
            td.number { (test.shard) }
            td.number { (test.attempt) }
            td.number { (format::duration(test.duration_seconds)) }
            td {
                @if let Some(log) = test.log { (log_link(log, &test.label)) } @else { span.faint { "not uploaded" } }
            }
        }
    }
}
