//! `token create`, `list` and `revoke`.

use super::client::ClientFlags;
use super::output::{print, print_json, warn};
use super::table::Table;
use crate::access::Permission;
use crate::base::connection::Connection;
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
        client_flags: ClientFlags,
    },
    /// List the tokens, without their secrets
    List {
        #[command(flatten)]
        client_flags: ClientFlags,
    },
    /// End a token at once
    Revoke {
        /// As `list` shows it
        name: String,
        #[command(flatten)]
        client_flags: ClientFlags,
    },
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Create { name, allow, groups, client_flags } => {
            let allow = allow.iter().map(Permission::to_string).collect();
            create(Token { name, allow, groups, ..Default::default() }, &client_flags).await
        }
        Command::List { client_flags } => list(&client_flags).await,
        Command::Revoke { name, client_flags } => {
            connect(&client_flags).await?.revoke_token(RevokeTokenRequest { name }).await?;
            Ok(())
        }
    }
}

async fn connect(client_flags: &ClientFlags) -> Result<AdminClient<Connection>> {
    Ok(AdminClient::new(client_flags.connect().await?).max_decoding_message_size(usize::MAX))
}

async fn create(token: Token, client_flags: &ClientFlags) -> Result<()> {
    let name = token.name.clone();
    let mut client = connect(client_flags).await?;
    let created = client.create_token(token).await?.into_inner();
    for warning in &created.warnings {
        warn(warning);
    }
    if client_flags.json {
        return print_json(&json!({ "name": name, "token": created.secret }));
    }
    print(&created.secret)
}

async fn list(client_flags: &ClientFlags) -> Result<()> {
    let mut client = connect(client_flags).await?;
    let tokens = client.list_tokens(ListTokensRequest {}).await?.into_inner().tokens;
    if client_flags.json {
        return print_json(&tokens);
    }
    let rows =
        tokens.into_iter().map(|token| [token.name, token.allow.join(","), token.groups.join(","), token.created]);
    print(&Table::new(["name", "allow", "groups", "created"], rows).text())
}
