//! `origin` and `purge`.

use super::client::Target;
use super::operations::outline;
use super::{print, print_json};
use crate::base::time::timestamp;
use crate::cache::Digest;
use crate::proto::buildyard::{GetOriginRequest, PurgeRequest, purge_request::Selector, results_client::ResultsClient};
use anyhow::Result;
use clap::builder::NonEmptyStringValueParser;

#[derive(clap::Args)]
pub struct OriginArguments {
    /// The action's digest
    #[arg(value_name = "HASH/SIZE", value_parser = digest)]
    action: String,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
pub struct PurgeArguments {
    #[command(flatten)]
    which: Which,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Which {
    /// The result of this action
    #[arg(long, value_name = "HASH/SIZE", value_parser = digest)]
    action: Option<String>,
    /// All results that this tool invocation wrote
    #[arg(long, value_name = "ID", value_parser = NonEmptyStringValueParser::new())]
    invocation: Option<String>,
    /// All results with this writer or user, as `origin` shows them
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    writer: Option<String>,
}

/// It stays as it was typed, since a digest without a function's name stands for all that fit.
fn digest(text: &str) -> Result<String, crate::cache::Error> {
    text.parse::<Digest>().map(|_| text.into())
}

pub async fn origin(OriginArguments { action, target }: OriginArguments) -> Result<()> {
    let request = GetOriginRequest { instance_name: target.instance().as_str().into(), action };
    let origin = ResultsClient::new(target.connect().await?).get_origin(request).await?.into_inner();
    if target.json {
        return print_json(&origin);
    }
    let written = timestamp(origin.written_ms);
    print(&outline(
        &serde_json::json!({ "writer": origin.writer, "user": origin.user, "invocation": origin.invocation_id, "written": written }),
        0,
    ))
}

pub async fn purge(
    PurgeArguments { which: Which { action, invocation, writer }, target }: PurgeArguments,
) -> Result<()> {
    let selector = (action.clone().map(Selector::Action))
        .or(invocation.map(Selector::InvocationId))
        .or(writer.map(Selector::Writer));
    let request = PurgeRequest { instance_name: target.named_instance(), selector };
    let purged = ResultsClient::new(target.connect().await?).purge(request).await?.into_inner();
    match purged.results {
        _ if target.json => print_json(&purged),
        0 if action.is_some() => {
            print(&format!("Purged 0 results: the instance {:?} has none for that action.", target.instance().as_str()))
        }
        1 => print("Purged 1 result."),
        count => print(&format!("Purged {count} results.")),
    }
}
