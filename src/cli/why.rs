//! `why`: an invocation's cache misses, grouped by their reasons.

use super::client::ClientFlags;
use super::output::{print, print_json};
use crate::base::text::{counted, printable};
use crate::proto::buildyard::{ExplainMissesRequest, Miss, history_client::HistoryClient};
use anyhow::Result;
use percent_encoding::percent_decode_str;
use std::collections::HashMap;

/// How many of the actions that share their reasons are listed without `--all`.
const MAX_LISTED: usize = 5;

#[derive(clap::Args)]
pub struct Arguments {
    /// A tool invocation's id, or the link that Bazel prints
    invocation: String,
    /// Only this target's misses, and those that they follow from
    #[arg(value_name = "TARGET")]
    label: Option<String>,
    /// List every action, also those that only follow from others
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    client_flags: ClientFlags,
}

/// How many actions a report lists.
#[derive(Clone, Copy, PartialEq)]
enum Detail {
    Summary,
    EveryAction,
}

pub async fn run(Arguments { invocation, label, all, client_flags }: Arguments) -> Result<()> {
    let request =
        ExplainMissesRequest { invocation_id: invocation_id(&invocation), target: label.clone().unwrap_or_default() };
    let mut client = HistoryClient::new(client_flags.connect().await?);
    let mut parts = client.explain_misses(request).await?.into_inner();
    let mut misses = Vec::new();
    while let Some(part) = parts.message().await? {
        misses.extend(part.misses);
    }
    if client_flags.json {
        return print_json(&misses);
    }
    if misses.is_empty() {
        return match label {
            Some(label) => print(&format!("No action of {} missed the cache.", printable(&label))),
            None => print("No action missed the cache."),
        };
    }
    let detail = if all || label.is_some() { Detail::EveryAction } else { Detail::Summary };
    print(&report(&misses, detail))
}

/// The id in a link to an invocation's page, or else all of `given`.
fn invocation_id(given: &str) -> String {
    let Some((_, rest)) = given.rsplit_once("/invocations/") else { return given.into() };
    let escaped_id = rest.split(['/', '?', '#']).next().unwrap_or_default();
    percent_decode_str(escaped_id).decode_utf8_lossy().into()
}

/// The indented line that names the action of `miss`.
fn action_line(miss: &Miss) -> String {
    let output = if miss.output.is_empty() { &miss.action } else { &miss.output };
    let known_parts = [&miss.target, &miss.mnemonic, output].into_iter().filter(|part| !part.is_empty());
    format!("    {}", known_parts.map(|part| printable(part)).collect::<Vec<_>>().join("  "))
}

/// The misses that follow from no other, grouped by their cause and reasons, in the order of their first appearance.
fn group_roots(misses: &[Miss]) -> Vec<Vec<&Miss>> {
    let mut groups: Vec<Vec<&Miss>> = Vec::new();
    let mut group_indices = HashMap::new();
    for miss in misses.iter().filter(|miss| miss.follows == 0) {
        let index = *group_indices.entry((&miss.cause, &miss.reasons)).or_insert(groups.len());
        if index == groups.len() {
            groups.push(Vec::new());
        }
        groups[index].push(miss);
    }
    groups
}

fn report(misses: &[Miss], detail: Detail) -> String {
    let mut followers_by_root = HashMap::<_, Vec<_>>::new();
    for miss in misses.iter().filter(|miss| miss.follows != 0) {
        followers_by_root.entry(miss.follows).or_default().push(miss);
    }

    let mut lines = vec![format!("{} missed the cache.", counted(misses.len() as u64, "action"))];
    for roots in group_roots(misses) {
        lines.push(String::new());
        let Miss { cause, reasons, .. } = roots[0];
        for reason in reasons {
            lines.push(format!("{cause}: {}", printable(reason)));
        }
        let listed = if detail == Detail::EveryAction { roots.len() } else { roots.len().min(MAX_LISTED) };
        lines.extend(roots[..listed].iter().copied().map(action_line));
        if listed < roots.len() {
            lines.push(format!("    and {} more; --all lists them", roots.len() - listed));
        }

        let mut followers: Vec<&Miss> = Vec::new();
        for root in &roots {
            followers.extend(followers_by_root.get(&root.number).into_iter().flatten());
        }
        if !followers.is_empty() {
            lines.push(format!("  {} missed only because of this", counted(followers.len() as u64, "more action")));
        }
        if detail == Detail::EveryAction {
            lines.extend(followers.into_iter().map(action_line));
        }
    }
    lines.join("\n")
}
