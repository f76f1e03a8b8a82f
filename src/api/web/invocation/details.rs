//! A build's command lines, metadata, files and metrics.

use super::absence_note;
use crate::api::web::PageRequest;
use crate::api::web::link::Link;
use crate::api::web::widgets::{self, fact};
use crate::insight::{Build, BuildDetails, Error, NamedValue};
use maud::{Markup, html};

pub async fn tab(request: &PageRequest, build: &Build) -> Result<Markup, Error> {
    let details = request.insight().details(build).await?;
    Ok(html! {
        @for command in &details.commands { (command_card(command)) }
        div.columns {
            (about_card(build, &details))
            @if !details.metrics.is_empty() { (metrics_card(&details.metrics)) }
        }
        @if !build.has_events() { (absence_note(build, "command line and metrics")) }
    })
}

fn command_card(command: &NamedValue) -> Markup {
    html! {
        section.card {
            h2.capital { (command.name) }
            pre.code tabindex="0" { (command.value) }
        }
    }
}

fn about_card(build: &Build, details: &BuildDetails) -> Markup {
    let mut facts = vec![fact("Correlated id", &build.correlated_uri), fact("Instance", details.instances.join(", "))];
    for NamedValue { name, value } in &details.metadata {
        facts.push(fact(name, widgets::foreign_link(value)));
    }
    for NamedValue { name, value: digest } in &details.files {
        facts.push(fact(name, html! { a href=(Link::download(digest, name)) { "Download" } }));
    }
    widgets::card("About", widgets::facts(facts))
}

fn metrics_card(metrics: &[NamedValue]) -> Markup {
    widgets::card("Metrics", widgets::facts(metrics.iter().map(|metric| fact(&metric.name, &metric.value))))
}
