//! `setup`: the lines that point each build tool at the daemon. This file finds out what a tool must be told, and
//! `tools` says it in each tool's own way.

mod tools;

use super::client::ClientFlags;
use super::output::{print, print_json, warn};
use crate::access::{Need, Permissions};
use crate::base::address::Address;
use crate::proto::buildyard::DaemonStatus;
use anyhow::{Result, ensure};
use std::net::IpAddr;
use std::path::PathBuf;
use tonic::Code;
use tools::{ClientCertificate, Setup, Tool};

/// The word that stands in for a token that is needed and was not given.
const PLACEHOLDER: &str = "TOKEN";

#[derive(clap::Args)]
pub struct Arguments {
    /// The build tool
    #[arg(value_name = "CLIENT")]
    tool: Tool,
    /// Run actions on the daemon too, instead of only using its cache
    #[arg(long)]
    execute: bool,
    #[command(flatten)]
    client_flags: ClientFlags,
}

/// What the daemon answers when it is asked for its status. Settings for a TCP address can be written before its daemon
/// runs, and without the right to ask it.
enum Answer {
    Status(Box<DaemonStatus>),
    Refused,
    Unreachable,
}

impl Answer {
    fn status(&self) -> Option<&DaemonStatus> {
        match self {
            Self::Status(status) => Some(status),
            Self::Refused | Self::Unreachable => None,
        }
    }
}

async fn ask_daemon(client_flags: &ClientFlags, address: &Address, token: Option<&str>) -> Result<Answer> {
    let error = match client_flags.status().await {
        Ok(status) => return Ok(Answer::Status(Box::new(status))),
        Err(error) if matches!(address, Address::Unix(_)) => return Err(error),
        Err(error) => error,
    };
    match error.downcast_ref().map(tonic::Status::code) {
        Some(Code::Unauthenticated) if token.is_some() => Err(error),
        Some(Code::Unauthenticated | Code::PermissionDenied) => Ok(Answer::Refused),
        _ => Ok(Answer::Unreachable),
    }
}

/// Who the tool will be to the daemon.
#[derive(Clone, Copy, PartialEq)]
enum Identity {
    Anonymous,
    TokenOrCertificate,
}

/// What follows for the tool's settings from its permissions.
struct Rights {
    /// Whether the tool needs a token that was not given.
    needs_token: bool,
    may_write: bool,
}

/// Works out whether the tool can do what `need` says, and warns the user of what it lacks.
fn check_rights(answer: &Answer, identity: Identity, need: Need) -> Result<Rights> {
    let access = answer.status().and_then(|status| status.access.as_ref());
    // On the admin socket the caller's permissions are ours, and say nothing of what an anonymous tool may do.
    let names = access.map(|access| match identity {
        Identity::Anonymous => &access.anonymous_allow,
        Identity::TokenOrCertificate => &access.caller_allow,
    });
    let permissions = names.map(|names| names.iter().flat_map(|name| name.parse()).collect::<Permissions>());
    let lacks = |need| permissions.is_some_and(|permissions| !permissions.meet(need));

    if identity == Identity::TokenOrCertificate {
        ensure!(!matches!(need, Need::Execute) || !lacks(need), "these credentials lack the permission `execute`");
        return Ok(Rights { needs_token: false, may_write: !lacks(Need::Write) });
    }
    if matches!(answer, Answer::Refused) || lacks(need) {
        warn(&format!(
            "this daemon needs a token: replace {PLACEHOLDER} with one, or set BUILDYARD_TOKEN and run this again"
        ));
        return Ok(Rights { needs_token: true, may_write: true });
    }
    let may_write = !lacks(Need::Write);
    if !may_write {
        warn("without a token this only reads the cache; set BUILDYARD_TOKEN and run this again to write too");
    }
    Ok(Rights { needs_token: false, may_write })
}

pub async fn run(Arguments { tool, execute, client_flags }: Arguments) -> Result<()> {
    let execute = execute || tool == Tool::Just;
    let given_address = client_flags.address();
    let token = client_flags.token()?;
    let answer = ask_daemon(&client_flags, &given_address, token.as_deref()).await?;
    let has_credentials = token.is_some() || client_flags.client_certificate.is_some();
    let identity = if has_credentials { Identity::TokenOrCertificate } else { Identity::Anonymous };
    let rights = check_rights(&answer, identity, if execute { Need::Execute } else { Need::Read })?;

    let address = match (&given_address, answer.status()) {
        (Address::Unix(_), Some(status)) => listener_for_tool(status, tool).unwrap_or(given_address),
        _ => given_address,
    };
    let mut setup = Setup {
        instance: client_flags.instance(),
        token: if rights.needs_token { Some(PLACEHOLDER.into()) } else { token.clone() },
        ca_certificate: None,
        client_certificate: None,
        may_write: rights.may_write,
        execute,
        is_compatible: answer.status().is_some_and(|status| is_in_compatible_mode(status, &address)),
        address,
    };
    if setup.address.is_tls() {
        setup.ca_certificate = absolute_path(&client_flags.ca_certificate);
        if let Some(certificate) = absolute_path(&client_flags.client_certificate)
            && let Some(key) = absolute_path(&client_flags.client_key)
        {
            setup.client_certificate = Some(ClientCertificate { certificate, key });
        }
    }

    let settings = tool.settings(&setup)?;
    let mut place = tool.place(&setup).to_owned();
    if token.is_some() {
        place += ". It holds your token: keep it out of version control";
    }
    if client_flags.json {
        return print_json(&serde_json::json!({ "place": place, "settings": settings }));
    }
    let comment_mark = if tool == Tool::Gradle { "//" } else { "#" };
    print(&format!("{comment_mark} {place}\n{settings}"))
}

fn absolute_path(path: &Option<PathBuf>) -> Option<String> {
    let path = std::path::absolute(path.as_ref()?).ok()?;
    Some(path.display().to_string())
}

/// Whether the daemon answers justbuild's serve calls in the compatible mode at `address`.
fn is_in_compatible_mode(status: &DaemonStatus, address: &Address) -> bool {
    let Some(targets) = &status.targets else { return false };
    let port = |address: &str| address.rsplit(':').next().map(String::from);
    let our_port = port(&address.to_string());
    let has_other_mode = targets.other_mode_listen.iter().any(|other| port(other) == our_port);
    (targets.mode == "compatible") != has_other_mode
}

/// The admin socket is for us. A tool gets a port that the daemon behind it really has, by a name that leads there.
fn listener_for_tool(status: &DaemonStatus, tool: Tool) -> Option<Address> {
    let listeners = status.listen.iter().filter_map(|address| address.parse::<Address>().ok());
    // TCP comes first, and then TLS for a tool that has it and plain text for one that does not.
    let drawbacks = |address: &Address| (matches!(address, Address::Unix(_)), address.is_tls() != tool.has_tls());
    let address = listeners.min_by_key(drawbacks)?;
    let Address::Tcp { host, port, is_tls } = address else { return Some(address) };
    let ip: IpAddr = host.parse().ok()?;
    let host = if is_tls && let Some(name) = certified_name(status, &host, ip) {
        name
    } else if ip.is_unspecified() {
        rustix::system::uname().nodename().to_string_lossy().into_owned()
    } else {
        host
    };
    Some(Address::Tcp { host, port, is_tls })
}

/// The name in the daemon's certificate that best fits the listener on `host`, which is `ip`: that host itself, or else
/// one that is a loopback name only if the listener is on loopback.
fn certified_name(status: &DaemonStatus, host: &str, ip: IpAddr) -> Option<String> {
    let is_loopback = |name: &str| name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let names = status.access.as_ref()?.certificate_names.iter().filter(|name| !name.starts_with('*'));
    names.min_by_key(|name| (*name != host, is_loopback(name) != ip.is_loopback())).cloned()
}
