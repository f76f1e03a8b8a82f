//! `origin` and `purge`: who wrote a cached result, and removing results.

use super::client::ClientFlags;
use super::output::{outline, print, print_json};
use crate::base::text::counted;
use crate::base::time::timestamp;
use crate::cache::Digest;
use crate::proto::buildyard::{GetOriginRequest, PurgeRequest, purge_request::Selector, results_client::ResultsClient};
use anyhow::Result;
use clap::builder::NonEmptyStringValueParser;

#[derive(clap::Args)]
pub struct OriginArguments {
    /// The action's digest
    #[arg(value_name = "HASH/SIZE", value_parser = check_digest)]
    action: String,
    #[command(flatten)]
    client_flags: ClientFlags,
}

#[derive(clap::Args)]
pub struct PurgeArguments {
    #[command(flatten)]
    selection: PurgeSelection,
    #[command(flatten)]
    client_flags: ClientFlags,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct PurgeSelection {
    /// The result of this action
    #[arg(long, value_name = "HASH/SIZE", value_parser = check_digest)]
    action: Option<String>,
    /// All results that this tool invocation wrote
    #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    invocation: Option<String>,
    /// All results with this writer or user, as `origin` shows them
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    writer: Option<String>,
}

/// Checks a digest, and keeps it as it was typed: one without a function's name stands for all that fit.
fn check_digest(text: &str) -> Result<String, crate::cache::Error> {
    text.parse::<Digest>()?;
    Ok(text.into())
}

pub async fn origin(OriginArguments { action, client_flags }: OriginArguments) -> Result<()> {
    let request = GetOriginRequest { instance_name: client_flags.instance().as_str().into(), action };
    let mut client = ResultsClient::new(client_flags.connect().await?);
    let origin = client.get_origin(request).await?.into_inner();
    if client_flags.json {
        return print_json(&origin);
    }
    let fields = serde_json::json!({
        "writer": origin.writer,
        "user": origin.user,
        "invocation": origin.invocation_id,
        "written": timestamp(origin.written_ms),
    });
    print(&outline(&fields))
}

pub async fn purge(PurgeArguments { selection, client_flags }: PurgeArguments) -> Result<()> {
    let is_one_action = selection.action.is_some();
    let selector = (selection.action.map(Selector::Action))
        .or(selection.invocation.map(Selector::InvocationId))
        .or(selection.writer.map(Selector::Writer));
    let request = PurgeRequest { instance_name: client_flags.named_instance(), selector };
    let mut client = ResultsClient::new(client_flags.connect().await?);
    let purged = client.purge(request).await?.into_inner();
    if client_flags.json {
        return print_json(&purged);
    }
    if purged.blocked > 0 {
        return print(&format!(
            "Purged {}, and blocked the upstream's result for {} with none here.",
            counted(purged.results, "result"),
            counted(purged.blocked, "action")
        ));
    }
    if purged.results == 0 && is_one_action {
        let instance = client_flags.instance();
        return print(&format!("Purged 0 results: the instance {:?} has none for that action.", instance.as_str()));
    }
    print(&format!("Purged {}.", counted(purged.results, "result")))
}
