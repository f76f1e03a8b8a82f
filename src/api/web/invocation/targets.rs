//! A build's targets.

use super::{absence_note, tab_link};
use crate::api::web::{PageRequest, widgets};
use crate::insight::{Build, Error, Target};
use maud::{Markup, html};

pub async fn tab(request: &PageRequest, build: &Build) -> Result<Markup, Error> {
    let targets = request.insight().targets(build, request.parameter("target"), request.window()).await?;
    if targets.items.is_empty() && !request.has_parameters() {
        return Ok(absence_note(build, "targets"));
    }
    let rows = targets.items.iter().map(|target| target_row(build, target));
    Ok(html! {
        form.filters action=(tab_link(build, "targets")) {
            (widgets::text_field(request, "target", "Label contains"))
            button { "Filter" }
        }
        (widgets::table(&["Status", "Target", "Kind"], rows))
        (widgets::pager(request, targets.next_offset))
    })
}

fn target_row(build: &Build, target: &Target) -> Markup {
    // A build that only used the cache has its actions among the lookups.
    let actions_tab = if build.executions > 0 { "actions" } else { "lookups" };
    html! {
        tr {
            td { (widgets::badge(target.status.as_deref().unwrap_or("analysed"))) }
            td.wide {
                a href=(tab_link(build, actions_tab).with("target", &target.label)) { (target.label) }
                @if let Some(message) = &target.message { p.faint { (message) } }
            }
            td { (target.kind.as_deref().unwrap_or_default()) }
        }
    }
}
