//! The lines that point each build tool at the daemon.

use super::client::Target;
use super::{print, print_json};
use crate::cache::Instance;
use crate::daemon::address::Address;
use anyhow::{Result, bail};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const URL_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

#[derive(clap::Args)]
pub struct Arguments {
    client: Client,
    #[command(flatten)]
    target: Target,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Client {
    Bazel,
    Buck2,
    Pants,
    Just,
    Ccache,
    Sccache,
    Recc,
    Siso,
    Moon,
    Gradle,
}

pub async fn run(Arguments { client, target }: Arguments) -> Result<()> {
    let (place, settings) = settings(client, &address_for_tools(&target).await?, &target.instance())?;
    if target.json {
        return print_json(&serde_json::json!({ "place": place, "settings": settings }));
    }
    let comment = if matches!(client, Client::Gradle) { "//" } else { "#" };
    print(&format!("{comment} {place}\n{settings}"))
}

/// The admin socket is for us. Tools get the port that the daemon behind it really has.
async fn address_for_tools(target: &Target) -> Result<Address> {
    let address = target.address();
    if matches!(address, Address::Tcp { .. }) {
        return Ok(address);
    }
    let listeners = target.status().await?.listen.into_iter().filter_map(|address| address.parse().ok());
    Ok(listeners.min_by_key(|address| matches!(address, Address::Unix(_))).unwrap_or(address))
}

/// One word for a shell or a .bazelrc.
fn word(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:".contains(c));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// Where the settings go, and their text.
fn settings(client: Client, address: &Address, instance: &Instance) -> Result<(&'static str, String)> {
    let (name, is_unix) = (instance.as_str(), matches!(address, Address::Unix(_)));
    if is_unix && !matches!(client, Client::Bazel | Client::Recc) {
        bail!("this tool needs a TCP port, and the daemon listens only on {address}; add --listen 127.0.0.1:8980");
    }
    let url = |scheme: &str| if is_unix { word(&address.to_string()) } else { format!("{scheme}://{address}") };
    let values =
        |tool: &str| format!("http://{address}/kv/{}{tool}", utf8_percent_encode(&instance.prefix(), URL_PATH));
    let if_named = |line: String| if name.is_empty() { String::new() } else { line };
    // A JSON string is also one of TOML and YAML.
    let (quoted, word) = (serde_json::to_string(name)?, word(name));
    Ok(match client {
        Client::Bazel => (
            "Add to .bazelrc",
            format!("build --remote_cache={}\n", url("grpc"))
                + &if_named(format!("build --remote_instance_name={word}\n")),
        ),
        Client::Buck2 => (
            "Add to .buckconfig, and set remote_cache_enabled and allow_cache_uploads in your CommandExecutorConfig",
            format!(
                "[buck2]\ndigest_algorithms = SHA256\n\n[buck2_re_client]\naction_cache_address = grpc://{address}\n\
                 cas_address = grpc://{address}\nengine_address = grpc://{address}\ntls = false\n"
            ) + &if_named(format!("instance_name = {name}\n")),
        ),
        Client::Pants => (
            "Add to pants.toml",
            format!(
                "[GLOBAL]\nremote_cache_read = true\nremote_cache_write = true\nremote_store_address = \"grpc://{address}\"\n"
            ) + &if_named(format!("remote_instance_name = {quoted}\n")),
        ),
        Client::Just => {
            bail!("justbuild uses a remote cache only together with remote execution, which this version lacks")
        }
        Client::Ccache => {
            ("Add to your shell's profile", format!("export CCACHE_REMOTE_STORAGE='{}'\n", values("ccache")))
        }
        Client::Sccache => (
            "Add to your shell's profile, then run sccache --stop-server",
            format!("export SCCACHE_WEBDAV_ENDPOINT='{}'\n", values("sccache")),
        ),
        Client::Recc => (
            "Add to your shell's profile",
            format!(
                "export RECC_SERVER={}\nexport RECC_INSTANCE={word}\nexport RECC_CACHE_ONLY=1\n\
                 export RECC_CACHE_UPLOAD_LOCAL_BUILD=1\n",
                url("http")
            ),
        ),
        Client::Siso => (
            "Add to the flags of siso ninja",
            format!(
                "-reapi_address={address} -reapi_insecure -reapi_instance={} -re_exec_enable=false -re_cache_enable_write\n",
                // Without a name siso does not use the server.
                if name.is_empty() { "main" } else { &word }
            ),
        ),
        Client::Moon => (
            "Add to .moon/workspace.yml",
            format!("remote:\n  host: \"grpc://{address}\"\n")
                + &if_named(format!("  cache:\n    instanceName: {quoted}\n")),
        ),
        Client::Gradle => (
            "Add to settings.gradle.kts, and build with --build-cache",
            format!(
                "buildCache {{\n    remote<HttpBuildCache> {{\n        url = uri(\"{}/\")\n        \
                 isAllowInsecureProtocol = true\n        isPush = true\n    }}\n}}\n",
                values("gradle")
            ),
        ),
    })
}
