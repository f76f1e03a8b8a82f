//! A build's calls to the action cache.

use super::tab_link;
use crate::api::web::link::Link;
use crate::api::web::{PageRequest, widgets};
use crate::insight::{Build, CacheLookup, Error, LookupFilter, LookupOutcome, Paged};
use maud::{Markup, html};

const SHORT_HASH_LENGTH: usize = 12;

pub async fn tab(request: &PageRequest, build: &Build) -> Result<Markup, Error> {
    let lookups = match filter(request) {
        Some(filter) => request.insight().lookups(build, filter, request.window()).await?,
        None => Paged::default(),
    };
    let rows = lookups.items.iter().map(|lookup| lookup_row(build, lookup));
    Ok(html! {
        form.filters action=(tab_link(build, "lookups")) {
            (widgets::text_field(request, "target", "Target"))
            (widgets::choice(request, "outcome", "Outcome", &LookupOutcome::ALL.map(LookupOutcome::name)))
            button { "Filter" }
        }
        @if lookups.items.is_empty() {
            (widgets::empty_state("There are no such lookups."))
        } @else {
            (widgets::table(&["Outcome", "Target", "Mnemonic", "Action", "Time"], rows))
        }
        (widgets::pager(request, lookups.next_offset))
    })
}

/// The filter that the parameters give. `None` if they name an outcome that no lookup can have.
fn filter(request: &PageRequest) -> Option<LookupFilter> {
    let outcome = match request.parameter("outcome") {
        "" => None,
        name => Some(LookupOutcome::from_name(name)?),
    };
    Some(LookupFilter { target: request.parameter("target").into(), outcome })
}

fn lookup_row(build: &Build, lookup: &CacheLookup) -> Markup {
    let name = if lookup.target.is_empty() { &lookup.action } else { &lookup.target };
    html! {
        tr {
            td { (widgets::badge(lookup.outcome.name())) }
            td.wide { a href=(Link::looked_up_action(&build.id, lookup)) { (name) } }
            td { (lookup.mnemonic) }
            td.mono { (lookup.action.get(..SHORT_HASH_LENGTH).unwrap_or_default()) }
            td { (widgets::time_ms(lookup.time_ms as i64)) }
        }
    }
}
