//! Each tool's way of saying the same things.

use super::Setup;
use crate::base::address::Address;
use anyhow::{Result, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const URL_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');
const PROFILE: &str = "Add to your shell's profile";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Tool {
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

/// One word for a shell or a .bazelrc.
fn word(text: &str) -> String {
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:".contains(c));
    if is_plain { text.into() } else { in_quotes(text) }
}

fn in_quotes(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// A JSON string is also one of TOML and YAML.
fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn lines<const N: usize>(lines: [Option<String>; N]) -> String {
    lines.into_iter().flatten().map(|line| line + "\n").collect()
}

impl Setup {
    /// `scheme` gains its `s` for TLS.
    fn url(&self, scheme: &str) -> String {
        match &self.address {
            Address::Unix(_) => word(&self.address.to_string()),
            address => format!("{scheme}{}://{}", if address.is_tls() { "s" } else { "" }, address.authority()),
        }
    }

    fn values_url(&self, tool: &str) -> String {
        format!("{}/kv/{}{tool}", self.url("http"), utf8_percent_encode(&self.instance.prefix(), URL_PATH))
    }

    fn name(&self) -> Option<&str> {
        Some(self.instance.as_str()).filter(|name| !name.is_empty())
    }

    fn bearer(&self) -> Option<String> {
        self.token.as_ref().map(|token| format!("Bearer {token}"))
    }

    fn if_reader(&self, line: &str) -> Option<String> {
        (!self.may_write).then(|| line.into())
    }
}

impl Tool {
    pub fn has_tls(self) -> bool {
        self != Self::Ccache
    }

    /// Where the settings go, and their text.
    pub(super) fn settings(self, setup: &Setup) -> Result<(&'static str, String)> {
        let address = &setup.address;
        ensure!(
            matches!(self, Self::Bazel | Self::Recc) || !matches!(address, Address::Unix(_)),
            "this tool needs a TCP port, and the daemon listens only on {address}; add --listen 127.0.0.1:8980"
        );
        ensure!(
            self.has_tls() || !address.is_tls(),
            "this tool has no TLS, so it needs a plain listener, not {address}"
        );
        ensure!(
            setup.token.is_none() || address.is_tls() || !matches!(self, Self::Recc | Self::Siso),
            "this tool sends a token only over TLS, so it needs a tls: listener, not {address}"
        );
        ensure!(
            !setup.execute || !matches!(self, Self::Ccache | Self::Sccache | Self::Moon | Self::Gradle),
            "this tool has no remote execution"
        );
        Ok(match self {
            Self::Bazel => ("Add to .bazelrc", bazel(setup)),
            Self::Buck2 if setup.execute => {
                ("Add to .buckconfig, and set remote_enabled in your CommandExecutorConfig", buck2(setup))
            }
            Self::Buck2 => (
                "Add to .buckconfig, and set remote_cache_enabled and allow_cache_uploads in your CommandExecutorConfig",
                buck2(setup),
            ),
            Self::Pants => ("Add to pants.toml", pants(setup)),
            Self::Just => ("Add to the flags of just-mr or just", just(setup)?),
            Self::Ccache => (PROFILE, ccache(setup)),
            Self::Sccache => ("Add to your shell's profile, then run sccache --stop-server", sccache(setup)),
            Self::Recc => (PROFILE, recc(setup)),
            Self::Siso if address.is_tls() => {
                ("Add the last line to the flags of siso ninja, and the rest to your shell's profile", siso(setup))
            }
            Self::Siso => ("Add to the flags of siso ninja", siso(setup)),
            Self::Moon => ("Add to .moon/workspace.yml", moon(setup)),
            Self::Gradle => ("Add to settings.gradle.kts, and build with --build-cache", gradle(setup)),
        })
    }
}

fn bazel(setup: &Setup) -> String {
    let flag = |name: &str, value: &str| format!("build --{name}={}", word(value));
    lines([
        Some(format!("build --remote_{}={}", if setup.execute { "executor" } else { "cache" }, setup.url("grpc"))),
        setup.name().map(|name| flag("remote_instance_name", name)),
        setup.bearer().map(|bearer| flag("remote_header", &format!("authorization={bearer}"))),
        setup.ca_certificate.as_ref().map(|path| flag("tls_certificate", path)),
        setup.client_certificate_and_key.as_ref().map(|(certificate, key)| {
            flag("tls_client_certificate", certificate) + "\n" + &flag("tls_client_key", key)
        }),
        setup.if_reader("build --noremote_upload_local_results"),
        Some(format!("build --bes_backend={}", setup.url("grpc"))),
        (!matches!(setup.address, Address::Unix(_)))
            .then(|| format!("build --bes_results_url={}/invocations", setup.url("http"))),
        // Or Bazel would try to upload the files that its events name, and warn of each.
        setup.if_reader("build --experimental_build_event_upload_strategy=local"),
        setup.name().map(|name| flag("bes_instance_name", name)),
        setup.bearer().map(|bearer| flag("bes_header", &format!("authorization={bearer}"))),
        (!setup.execute && setup.may_write).then(|| {
            "# With Bazel 7.4 or later, this lets `buildyard why` name the input files that changed:\n\
             # build --execution_log_compact_file=execution_log.binpb.zst"
                .into()
        }),
    ])
}

fn buck2(setup: &Setup) -> String {
    // The scheme does not choose TLS here.
    let addresses = ["action_cache", "cas", "engine"]
        .map(|service| format!("{service}_address = grpc://{}\n", setup.address.authority()));
    lines([
        Some(format!(
            "[buck2]\ndigest_algorithms = SHA256\n\n[buck2_re_client]\n{}tls = {}",
            addresses.concat(),
            setup.address.is_tls()
        )),
        setup.name().map(|name| format!("instance_name = {name}")),
        setup.bearer().map(|bearer| format!("http_headers = Authorization: {bearer}")),
        setup.ca_certificate.as_ref().map(|path| format!("tls_ca_certs = {path}")),
        setup
            .client_certificate_and_key
            .as_ref()
            .map(|(certificate, _)| format!("# This file must hold the key too.\ntls_client_cert = {certificate}")),
    ])
}

fn pants(setup: &Setup) -> String {
    let url = string(&setup.url("grpc"));
    lines([
        Some(format!(
            "[GLOBAL]\nremote_cache_read = true\nremote_cache_write = {}\nremote_store_address = {url}",
            setup.may_write
        )),
        setup.execute.then(|| format!("remote_execution = true\nremote_execution_address = {url}")),
        setup.name().map(|name| format!("remote_instance_name = {}", string(name))),
        setup.token.as_ref().map(|token| format!("remote_oauth_bearer_token = {}", string(token))),
        setup.ca_certificate.as_ref().map(|path| format!("remote_ca_certs_path = {}", string(path))),
        (setup.client_certificate_and_key.as_ref()).map(|(certificate, key)| {
            format!("remote_client_certs_path = {}\nremote_client_key_path = {}", string(certificate), string(key))
        }),
    ])
}

fn just(setup: &Setup) -> Result<String> {
    ensure!(
        setup.token.is_none(),
        "justbuild sends no token; give it a --client-certificate, or allow anonymous callers to execute"
    );
    ensure!(
        !setup.address.is_tls() || setup.ca_certificate.is_some(),
        "justbuild uses TLS only with a --ca-certificate"
    );
    let flags = [
        setup.is_compatible.then(|| "--compatible".into()),
        Some(format!("--remote-execution-address {}", word(&setup.address.authority()))),
        Some(format!("--remote-serve-address {}", word(&setup.address.authority()))),
        setup.name().map(|name| format!("--remote-instance-name {}", word(name))),
        setup.ca_certificate.as_ref().map(|path| format!("--tls-ca-cert {}", word(path))),
        setup.client_certificate_and_key.as_ref().map(|(certificate, key)| {
            format!("--tls-client-cert {} --tls-client-key {}", word(certificate), word(key))
        }),
    ];
    Ok(lines(flags).trim_end().replace('\n', " ") + "\n")
}

fn ccache(setup: &Setup) -> String {
    let attributes =
        [setup.token.as_ref().map(|token| format!("|bearer-token={token}")), setup.if_reader("|read-only")];
    format!(
        "export CCACHE_REMOTE_STORAGE={}\n",
        in_quotes(&attributes.into_iter().flatten().fold(setup.values_url("ccache"), |url, it| url + &it))
    )
}

fn sccache(setup: &Setup) -> String {
    lines([
        Some(format!("export SCCACHE_WEBDAV_ENDPOINT={}", in_quotes(&setup.values_url("sccache")))),
        setup.token.as_ref().map(|token| format!("export SCCACHE_WEBDAV_TOKEN={}", word(token))),
        setup.ca_certificate.as_ref().map(|path| format!("# The system must trust {}.", word(path))),
    ])
}

fn recc(setup: &Setup) -> String {
    lines([
        Some(format!(
            "export RECC_SERVER={}\nexport RECC_INSTANCE={}",
            setup.url("http"),
            word(setup.instance.as_str())
        )),
        (!setup.execute).then(|| "export RECC_CACHE_ONLY=1".into()),
        (!setup.execute && setup.may_write).then(|| "export RECC_CACHE_UPLOAD_LOCAL_BUILD=1".into()),
        setup.token.as_ref().map(|token| {
            format!("(umask 077; echo {} >~/.recc-token)\nexport RECC_ACCESS_TOKEN_PATH=~/.recc-token", word(token))
        }),
        setup.ca_certificate.as_ref().map(|path| format!("export RECC_SERVER_CERT={}", word(path))),
        (setup.client_certificate_and_key.as_ref()).map(|(certificate, key)| {
            format!("export RECC_CLIENT_CERT={}\nexport RECC_CLIENT_KEY={}", word(certificate), word(key))
        }),
    ])
}

fn siso(setup: &Setup) -> String {
    let helper = match setup.bearer() {
        Some(bearer) => {
            let reply = serde_json::json!({ "headers": { "Authorization": [bearer] } }).to_string();
            format!(
                "(umask 077; printf '#!/bin/sh\\nsed 1,2d \"$0\"; exit\\n%s\\n' {} >~/.siso-token.sh; chmod 700 ~/.siso-token.sh)\n\
                 export SISO_CREDENTIAL_HELPER=~/.siso-token.sh\n",
                in_quotes(&reply)
            )
        }
        // Over TLS it insists on a helper, and this name stands for none.
        None if setup.address.is_tls() => "export SISO_CREDENTIAL_HELPER=mTLS\n".into(),
        None => String::new(),
    };
    let flags = [
        Some(format!("-reapi_address={}", setup.address.authority())),
        (!setup.address.is_tls()).then(|| "-reapi_insecure".into()),
        // Without a name siso does not use the server.
        Some(format!("-reapi_instance={}", word(setup.name().unwrap_or("main")))),
        (!setup.execute).then(|| "-re_exec_enable=false".into()),
        (!setup.execute && setup.may_write).then(|| "-re_cache_enable_write".into()),
        setup.ca_certificate.as_ref().map(|path| format!("-reapi_tls_ca_cert={}", word(path))),
        (setup.client_certificate_and_key.as_ref()).map(|(certificate, key)| {
            format!("-reapi_tls_client_auth_cert={} -reapi_tls_client_auth_key={}", word(certificate), word(key))
        }),
    ];
    helper + &lines(flags).trim_end().replace('\n', " ") + "\n"
}

fn moon(setup: &Setup) -> String {
    let cache = lines([
        setup.name().map(|name| format!("    instanceName: {}", string(name))),
        setup.if_reader("    localReadOnly: true"),
    ]);
    let tls = setup.ca_certificate.as_ref().map(|authority| match &setup.client_certificate_and_key {
        None => format!("  tls:\n    cert: {}", string(authority)),
        Some((certificate, key)) => format!(
            "  mtls:\n    caCert: {}\n    clientCert: {}\n    clientKey: {}",
            string(authority),
            string(certificate),
            string(key)
        ),
    });
    lines([
        Some(format!("remote:\n  host: {}", string(&setup.url("grpc")))),
        (!cache.is_empty()).then(|| format!("  cache:\n{}", cache.trim_end())),
        setup.bearer().map(|bearer| format!("  auth:\n    headers:\n      authorization: {}", string(&bearer))),
        tls,
    ])
}

fn gradle(setup: &Setup) -> String {
    lines([
        Some(format!(
            "buildCache {{\n    remote<HttpBuildCache> {{\n        url = uri(\"{}/\")",
            setup.values_url("gradle")
        )),
        (!setup.address.is_tls()).then(|| "        isAllowInsecureProtocol = true".into()),
        Some(format!("        isPush = {}", setup.may_write)),
        (setup.token.as_ref()).map(|token| {
            format!(
                "        credentials {{\n            username = \"token\"\n            password = {}\n        }}",
                string(token)
            )
        }),
        setup.ca_certificate.as_ref().map(|path| format!("        // Java's trust store must hold {}.", string(path))),
        Some("    }\n}".into()),
    ])
}
