//! `why`.

use super::client::Target;
use super::{print, print_json};
use crate::base::text::{counted, printable};
use crate::proto::buildyard::{ExplainMissesRequest, Miss, history_client::HistoryClient};
use anyhow::Result;
use percent_encoding::percent_decode_str;
use std::collections::HashMap;

/// Of the actions that share their reasons.
const MOST_SHOWN: usize = 5;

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
    target: Target,
}

pub async fn run(Arguments { invocation, label, all, target }: Arguments) -> Result<()> {
    let in_link = invocation.rsplit_once("/invocations/").and_then(|(_, rest)| rest.split(['/', '?', '#']).next());
    let invocation_id = in_link.map_or(invocation.clone(), |id| percent_decode_str(id).decode_utf8_lossy().into());
    let request = ExplainMissesRequest { invocation_id, target: label.clone().unwrap_or_default() };
    let (mut parts, mut misses) =
        (HistoryClient::new(target.connect().await?).explain_misses(request).await?.into_inner(), Vec::new());
    while let Some(part) = parts.message().await? {
        misses.extend(part.misses);
    }
    match &label {
        _ if target.json => print_json(&misses),
        Some(label) if misses.is_empty() => print(&format!("No action of {} missed the cache.", printable(label))),
        None if misses.is_empty() => print("No action missed the cache."),
        _ => print(&report(&misses, all || label.is_some())),
    }
}

fn name(miss: &Miss) -> String {
    let parts = [&miss.target, &miss.mnemonic, if miss.output.is_empty() { &miss.action } else { &miss.output }];
    parts.into_iter().filter(|part| !part.is_empty()).map(|part| printable(part)).collect::<Vec<_>>().join("  ")
}

fn report(misses: &[Miss], shows_all: bool) -> String {
    let (mut groups, mut places, mut followers) =
        (Vec::<Vec<&Miss>>::new(), HashMap::new(), HashMap::<_, Vec<_>>::new());
    for miss in misses {
        if miss.follows != 0 {
            followers.entry(miss.follows).or_default().push(miss);
            continue;
        }
        let place = *places.entry((&miss.cause, &miss.reasons)).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(miss);
    }
    let following = |roots: &[&Miss]| {
        roots.iter().filter_map(|root| followers.get(&root.number)).flatten().copied().collect::<Vec<_>>()
    };
    let mut lines = vec![format!("{} missed the cache.", counted(misses.len() as u64, "action"))];
    for group in &groups {
        lines.push(String::new());
        lines.extend(group[0].reasons.iter().map(|reason| format!("{}: {}", group[0].cause, printable(reason))));
        let shown = if shows_all { group.len() } else { group.len().min(MOST_SHOWN) };
        lines.extend(group[..shown].iter().map(|miss| format!("    {}", name(miss))));
        lines.extend((shown < group.len()).then(|| format!("    and {} more; --all lists them", group.len() - shown)));
        let following = following(group);
        if !following.is_empty() {
            lines.push(format!("  {} missed only because of this", counted(following.len() as u64, "more action")));
            lines.extend(following.into_iter().filter(|_| shows_all).map(|miss| format!("    {}", name(miss))));
        }
    }
    lines.join("\n")
}
