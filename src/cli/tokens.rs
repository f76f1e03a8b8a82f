//! `token create`, `list` and `revoke`.

use super::client::Target;
use super::{print, print_json, table, warn};
use crate::access::Permission;
use crate::proto::buildyard::{ListTokensRequest, RevokeTokenRequest, Token, admin_client::AdminClient};
use anyhow::Result;
use serde_json::json;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token and print it, which happens only this once
    Create {
        /// Whom it is for
        name: String,
        /// Of read, write, execute, work and admin, with commas
        #[arg(long, value_name = "PERMISSIONS", value_delimiter = ',', required_unless_present = "groups")]
        allow: Vec<Permission>,
        /// A group to put it in; may be repeated
        #[arg(long = "group", value_name = "GROUP")]
        groups: Vec<String>,
        #[command(flatten)]
        target: Target,
    },
    /// List the tokens, without their secrets
    List {
        #[command(flatten)]
        target: Target,
    },
    /// End a token at once
    Revoke {
        /// As `list` shows it
        name: String,
        #[command(flatten)]
        target: Target,
    },
}

pub async fn run(command: Command) -> Result<()> {
    let (Command::Create { target, .. } | Command::List { target } | Command::Revoke { target, .. }) = &command;
    let (mut client, as_json) =
        (AdminClient::new(target.connect().await?).max_decoding_message_size(usize::MAX), target.json);
    match command {
        Command::Create { name, allow, groups, .. } => {
            let token = Token {
                name: name.clone(),
                allow: allow.iter().map(Permission::to_string).collect(),
                groups,
                ..Default::default()
            };
            let created = client.create_token(token).await?.into_inner();
            created.warnings.iter().for_each(|warning| warn(warning));
            if as_json { print_json(&json!({ "name": name, "token": created.secret })) } else { print(&created.secret) }
        }
        Command::List { .. } => {
            let tokens = client.list_tokens(ListTokensRequest {}).await?.into_inner().tokens;
            if as_json {
                return print_json(&tokens);
            }
            let rows = tokens.iter().map(|it| {
                vec![json!(it.name), json!(it.allow.join(",")), json!(it.groups.join(",")), json!(it.created)]
            });
            print(&table::Table::new(&["name", "allow", "groups", "created"], rows).text())
        }
        Command::Revoke { name, .. } => Ok(client.revoke_token(RevokeTokenRequest { name }).await.map(drop)?),
    }
}
