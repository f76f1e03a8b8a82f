//! The lines that point each build tool at the daemon.

mod tools;

use super::client::Target;
use super::{print, print_json, warn};
use crate::access::{Need, Permissions};
use crate::base::address::Address;
use crate::cache::Instance;
use crate::proto::buildyard::DaemonStatus;
use anyhow::{Result, ensure};
use std::net::IpAddr;
use std::path::PathBuf;
use tools::Tool;

/// It stands in for a token that is needed and was not given.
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
    target: Target,
}

/// All that a tool must be told.
struct Setup {
    address: Address,
    instance: Instance,
    token: Option<String>,
    /// Like the next, it is set only for TLS.
    ca_certificate: Option<String>,
    client_certificate_and_key: Option<(String, String)>,
    may_write: bool,
    execute: bool,
    /// Whether justbuild's serve calls are in that mode at this address.
    is_compatible: bool,
}

fn permissions(names: &[String]) -> Permissions {
    names.iter().flat_map(|name| name.parse()).collect()
}

pub async fn run(Arguments { tool, execute, target }: Arguments) -> Result<()> {
    let (given, token, execute) = (target.address(), target.token()?, execute || tool == Tool::Just);
    // Settings for a TCP address can be written before its daemon runs, and without the right to ask it.
    let (status, is_closed) = match target.status().await {
        Ok(status) => (Some(status), false),
        Err(error) if matches!(given, Address::Unix(_)) => return Err(error),
        Err(error) => match error.downcast_ref::<tonic::Status>().map(tonic::Status::code) {
            Some(tonic::Code::Unauthenticated) if token.is_some() => return Err(error),
            code => (None, matches!(code, Some(tonic::Code::Unauthenticated | tonic::Code::PermissionDenied))),
        },
    };
    let has_identity = token.is_some() || target.client_certificate.is_some();
    let access = status.as_ref().and_then(|status| status.access.as_ref());
    // The admin socket says what we may do, not what a token may.
    let may =
        access.map(|access| permissions(if has_identity { &access.caller_allow } else { &access.anonymous_allow }));
    let needs_token = !has_identity
        && (is_closed || may.is_some_and(|may| !may.meet(if execute { Need::Execute } else { Need::Read })));
    ensure!(
        !(execute && has_identity && may.is_some_and(|may| !may.meet(Need::Execute))),
        "these credentials lack the permission `execute`"
    );
    let may_write = needs_token || may.is_none_or(|may| may.meet(Need::Write));
    if needs_token {
        warn(&format!(
            "this daemon needs a token: replace {PLACEHOLDER} with one, or set BUILDYARD_TOKEN and run this again"
        ));
    } else if !may_write && !has_identity {
        warn("without a token this only reads the cache; set BUILDYARD_TOKEN and run this again to write too");
    }

    let address = match (&given, &status) {
        (Address::Unix(_), Some(status)) => listener_for_tools(status, tool).unwrap_or(given),
        _ => given,
    };
    let file = |path: &Option<PathBuf>| {
        Some(std::path::absolute(path.as_ref().filter(|_| address.is_tls())?).ok()?.display().to_string())
    };
    let is_compatible = status.and_then(|status| status.targets).is_some_and(|targets| {
        let port = |address: &str| address.rsplit(':').next().map(String::from);
        let is_other = targets.other_mode_listen.iter().any(|other| port(other) == port(&address.to_string()));
        (targets.mode == "compatible") != is_other
    });
    let setup = Setup {
        is_compatible,
        instance: target.instance(),
        ca_certificate: file(&target.ca_certificate),
        client_certificate_and_key: file(&target.client_certificate).zip(file(&target.client_key)),
        token: token.clone().or(needs_token.then(|| PLACEHOLDER.into())),
        address,
        may_write,
        execute,
    };
    let (place, settings) = tool.settings(&setup)?;
    let place = format!(
        "{place}{}",
        if token.is_some() { ". It holds your token: keep it out of version control" } else { "" }
    );
    if target.json {
        return print_json(&serde_json::json!({ "place": place, "settings": settings }));
    }
    print(&format!("{} {place}\n{settings}", if tool == Tool::Gradle { "//" } else { "#" }))
}

/// The admin socket is for us. Tools get a port that the daemon behind it really has, by a name that leads there.
fn listener_for_tools(status: &DaemonStatus, tool: Tool) -> Option<Address> {
    let listeners = status.listen.iter().filter_map(|address| address.parse::<Address>().ok());
    let address =
        listeners.min_by_key(|address| (matches!(address, Address::Unix(_)), address.is_tls() != tool.has_tls()))?;
    let Address::Tcp { host, port, is_tls } = address else { return Some(address) };
    let ip: IpAddr = host.parse().ok()?;
    let own_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
    let certified = status
        .access
        .iter()
        .flat_map(|access| &access.certificate_names)
        .filter(|name| is_tls && !name.starts_with('*'));
    let is_loopback = |name: &str| name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let best = certified.min_by_key(|name| (**name != host, is_loopback(name) != ip.is_loopback())).cloned();
    Some(Address::Tcp {
        host: best.unwrap_or_else(|| if ip.is_unspecified() { own_name() } else { host }),
        port,
        is_tls,
    })
}
