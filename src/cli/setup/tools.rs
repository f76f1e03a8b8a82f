//! Each tool's way of saying the same things.

use crate::base::address::Address;
use crate::base::text::shell_quote;
use crate::cache::Instance;
use anyhow::{Result, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// The characters that are escaped in a URL's path.
const URL_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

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

/// All that a tool must be told.
pub struct Setup {
    pub address: Address,
    pub instance: Instance,
    pub token: Option<String>,
    /// The authority's absolute path. It is set only for TLS.
    pub ca_certificate: Option<String>,
    /// The certificate to present. It is set only for TLS.
    pub client_certificate: Option<ClientCertificate>,
    pub may_write: bool,
    /// Whether actions are to run on the daemon.
    pub execute: bool,
    /// Whether justbuild's serve calls are in the compatible mode at this address.
    pub is_compatible: bool,
}

/// The absolute paths of a certificate and its key.
pub struct ClientCertificate {
    pub certificate: String,
    pub key: String,
}

/// Makes `text` one word for a shell or a .bazelrc.
fn word(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-:".contains(&byte);
    if !text.is_empty() && text.bytes().all(is_plain) { text.into() } else { shell_quote(text) }
}

/// Makes `text` a string of JSON, which is also one of TOML and YAML.
fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl Setup {
    /// The daemon's URL. `scheme` gains its `s` for TLS.
    fn url(&self, scheme: &str) -> String {
        match &self.address {
            Address::Unix(_) => word(&self.address.to_string()),
            Address::Tcp { is_tls: true, .. } => format!("{scheme}s://{}", self.address.authority()),
            Address::Tcp { is_tls: false, .. } => format!("{scheme}://{}", self.address.authority()),
        }
    }

    /// The URL of the key-value cache for `tool`.
    fn values_url(&self, tool: &str) -> String {
        format!("{}/kv/{}{tool}", self.url("http"), utf8_percent_encode(&self.instance.prefix(), URL_PATH))
    }

    /// The instance name, unless it is empty.
    fn instance_name(&self) -> Option<&str> {
        Some(self.instance.as_str()).filter(|name| !name.is_empty())
    }

    /// The value of the `Authorization` header, if there is a token.
    fn bearer(&self) -> Option<String> {
        self.token.as_ref().map(|token| format!("Bearer {token}"))
    }

    /// Whether the tool runs its actions itself, and stores their results.
    fn uploads_local_results(&self) -> bool {
        !self.execute && self.may_write
    }
}

impl Tool {
    pub fn has_tls(self) -> bool {
        self != Self::Ccache
    }

    /// Where the settings go.
    pub fn place(self, setup: &Setup) -> &'static str {
        match self {
            Self::Bazel => "Add to .bazelrc",
            Self::Buck2 if setup.execute => "Add to .buckconfig, and set remote_enabled in your CommandExecutorConfig",
            Self::Buck2 => {
                "Add to .buckconfig, and set remote_cache_enabled and allow_cache_uploads in your CommandExecutorConfig"
            }
            Self::Pants => "Add to pants.toml",
            Self::Just => "Add to the flags of just-mr or just",
            Self::Ccache | Self::Recc => "Add to your shell's profile",
            Self::Sccache => "Add to your shell's profile, then run sccache --stop-server",
            Self::Siso if setup.address.is_tls() => {
                "Add the last line to the flags of siso ninja, and the rest to your shell's profile"
            }
            Self::Siso => "Add to the flags of siso ninja",
            Self::Moon => "Add to .moon/workspace.yml",
            Self::Gradle => "Add to settings.gradle.kts, and build with --build-cache",
        }
    }

    /// The text of the settings, or why this tool cannot be set up so.
    pub fn settings(self, setup: &Setup) -> Result<String> {
        self.check(setup)?;
        let lines = match self {
            Self::Bazel => bazel(setup),
            Self::Buck2 => buck2(setup),
            Self::Pants => pants(setup),
            Self::Just => just(setup),
            Self::Ccache => ccache(setup),
            Self::Sccache => sccache(setup),
            Self::Recc => recc(setup),
            Self::Siso => siso(setup),
            Self::Moon => moon(setup),
            Self::Gradle => gradle(setup),
        };
        Ok(lines.join("\n") + "\n")
    }

    fn check(self, setup: &Setup) -> Result<()> {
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
        if self == Self::Just {
            ensure!(
                setup.token.is_none(),
                "justbuild sends no token; give it a --client-certificate, or allow anonymous callers to execute"
            );
            ensure!(
                !address.is_tls() || setup.ca_certificate.is_some(),
                "justbuild uses TLS only with a --ca-certificate"
            );
        }
        Ok(())
    }
}

fn bazel(setup: &Setup) -> Vec<String> {
    let flag = |name: &str, value: &str| format!("build --{name}={}", word(value));
    let service = if setup.execute { "executor" } else { "cache" };
    let mut lines = vec![format!("build --remote_{service}={}", setup.url("grpc"))];
    if let Some(name) = setup.instance_name() {
        lines.push(flag("remote_instance_name", name));
    }
    if let Some(bearer) = setup.bearer() {
        lines.push(flag("remote_header", &format!("authorization={bearer}")));
    }
    if let Some(path) = &setup.ca_certificate {
        lines.push(flag("tls_certificate", path));
    }
    if let Some(ClientCertificate { certificate, key }) = &setup.client_certificate {
        lines.push(flag("tls_client_certificate", certificate));
        lines.push(flag("tls_client_key", key));
    }
    if !setup.may_write {
        lines.push("build --noremote_upload_local_results".into());
    }

    lines.push(format!("build --bes_backend={}", setup.url("grpc")));
    if !matches!(setup.address, Address::Unix(_)) {
        lines.push(format!("build --bes_results_url={}/invocations", setup.url("http")));
    }
    if !setup.may_write {
        // Or Bazel would try to upload the files that its events name, and warn of each.
        lines.push("build --experimental_build_event_upload_strategy=local".into());
    }
    if let Some(name) = setup.instance_name() {
        lines.push(flag("bes_instance_name", name));
    }
    if let Some(bearer) = setup.bearer() {
        lines.push(flag("bes_header", &format!("authorization={bearer}")));
    }
    if setup.uploads_local_results() {
        lines.push("# With Bazel 7.4 or later, this lets `buildyard why` name the input files that changed:".into());
        lines.push("# build --execution_log_compact_file=execution_log.binpb.zst".into());
    }
    lines
}

fn buck2(setup: &Setup) -> Vec<String> {
    let mut lines = vec!["[buck2]\ndigest_algorithms = SHA256\n\n[buck2_re_client]".into()];
    for service in ["action_cache", "cas", "engine"] {
        // The scheme does not choose TLS here.
        lines.push(format!("{service}_address = grpc://{}", setup.address.authority()));
    }
    lines.push(format!("tls = {}", setup.address.is_tls()));
    if let Some(name) = setup.instance_name() {
        lines.push(format!("instance_name = {name}"));
    }
    if let Some(bearer) = setup.bearer() {
        lines.push(format!("http_headers = Authorization: {bearer}"));
    }
    if let Some(path) = &setup.ca_certificate {
        lines.push(format!("tls_ca_certs = {path}"));
    }
    if let Some(ClientCertificate { certificate, .. }) = &setup.client_certificate {
        lines.push("# This file must hold the key too.".into());
        lines.push(format!("tls_client_cert = {certificate}"));
    }
    lines
}

fn pants(setup: &Setup) -> Vec<String> {
    let url = string(&setup.url("grpc"));
    let mut lines = vec![
        "[GLOBAL]".into(),
        "remote_cache_read = true".into(),
        format!("remote_cache_write = {}", setup.may_write),
        format!("remote_store_address = {url}"),
    ];
    if setup.execute {
        lines.push("remote_execution = true".into());
        lines.push(format!("remote_execution_address = {url}"));
    }
    if let Some(name) = setup.instance_name() {
        lines.push(format!("remote_instance_name = {}", string(name)));
    }
    if let Some(token) = &setup.token {
        lines.push(format!("remote_oauth_bearer_token = {}", string(token)));
    }
    if let Some(path) = &setup.ca_certificate {
        lines.push(format!("remote_ca_certs_path = {}", string(path)));
    }
    if let Some(ClientCertificate { certificate, key }) = &setup.client_certificate {
        lines.push(format!("remote_client_certs_path = {}", string(certificate)));
        lines.push(format!("remote_client_key_path = {}", string(key)));
    }
    lines
}

fn just(setup: &Setup) -> Vec<String> {
    let address = word(&setup.address.authority());
    let mut flags = Vec::new();
    if setup.is_compatible {
        flags.push("--compatible".into());
    }
    flags.push(format!("--remote-execution-address {address}"));
    flags.push(format!("--remote-serve-address {address}"));
    if let Some(name) = setup.instance_name() {
        flags.push(format!("--remote-instance-name {}", word(name)));
    }
    if let Some(path) = &setup.ca_certificate {
        flags.push(format!("--tls-ca-cert {}", word(path)));
    }
    if let Some(ClientCertificate { certificate, key }) = &setup.client_certificate {
        flags.push(format!("--tls-client-cert {}", word(certificate)));
        flags.push(format!("--tls-client-key {}", word(key)));
    }
    vec![flags.join(" ")]
}

fn ccache(setup: &Setup) -> Vec<String> {
    let mut storage = setup.values_url("ccache");
    if let Some(token) = &setup.token {
        storage += &format!("|bearer-token={token}");
    }
    if !setup.may_write {
        storage += "|read-only";
    }
    vec![format!("export CCACHE_REMOTE_STORAGE={}", shell_quote(&storage))]
}

fn sccache(setup: &Setup) -> Vec<String> {
    let mut lines = vec![format!("export SCCACHE_WEBDAV_ENDPOINT={}", shell_quote(&setup.values_url("sccache")))];
    if let Some(token) = &setup.token {
        lines.push(format!("export SCCACHE_WEBDAV_TOKEN={}", word(token)));
    }
    if let Some(path) = &setup.ca_certificate {
        lines.push(format!("# The system must trust {}.", word(path)));
    }
    lines
}

fn recc(setup: &Setup) -> Vec<String> {
    let mut lines = vec![
        format!("export RECC_SERVER={}", setup.url("http")),
        format!("export RECC_INSTANCE={}", word(setup.instance.as_str())),
    ];
    if !setup.execute {
        lines.push("export RECC_CACHE_ONLY=1".into());
    }
    if setup.uploads_local_results() {
        lines.push("export RECC_CACHE_UPLOAD_LOCAL_BUILD=1".into());
    }
    if let Some(token) = &setup.token {
        lines.push(format!("(umask 077; echo {} >~/.recc-token)", word(token)));
        lines.push("export RECC_ACCESS_TOKEN_PATH=~/.recc-token".into());
    }
    if let Some(path) = &setup.ca_certificate {
        lines.push(format!("export RECC_SERVER_CERT={}", word(path)));
    }
    if let Some(ClientCertificate { certificate, key }) = &setup.client_certificate {
        lines.push(format!("export RECC_CLIENT_CERT={}", word(certificate)));
        lines.push(format!("export RECC_CLIENT_KEY={}", word(key)));
    }
    lines
}

fn siso(setup: &Setup) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(bearer) = setup.bearer() {
        // The credential helper is a script that prints its own third line.
        let reply = serde_json::json!({ "headers": { "Authorization": [bearer] } }).to_string();
        let print_script = format!(r#"printf '#!/bin/sh\nsed 1,2d "$0"; exit\n%s\n' {}"#, shell_quote(&reply));
        lines.push(format!("(umask 077; {print_script} >~/.siso-token.sh; chmod 700 ~/.siso-token.sh)"));
        lines.push("export SISO_CREDENTIAL_HELPER=~/.siso-token.sh".into());
    } else if setup.address.is_tls() {
        // Over TLS siso insists on a credential helper, and this name stands for none.
        lines.push("export SISO_CREDENTIAL_HELPER=mTLS".into());
    }

    let mut flags = vec![format!("-reapi_address={}", setup.address.authority())];
    if !setup.address.is_tls() {
        flags.push("-reapi_insecure".into());
    }
    // Without a name siso does not use the server.
    flags.push(format!("-reapi_instance={}", word(setup.instance_name().unwrap_or("main"))));
    if !setup.execute {
        flags.push("-re_exec_enable=false".into());
    }
    if setup.uploads_local_results() {
        flags.push("-re_cache_enable_write".into());
    }
    if let Some(path) = &setup.ca_certificate {
        flags.push(format!("-reapi_tls_ca_cert={}", word(path)));
    }
    if let Some(ClientCertificate { certificate, key }) = &setup.client_certificate {
        flags.push(format!("-reapi_tls_client_auth_cert={}", word(certificate)));
        flags.push(format!("-reapi_tls_client_auth_key={}", word(key)));
    }
    lines.push(flags.join(" "));
    lines
}

fn moon(setup: &Setup) -> Vec<String> {
    let mut lines = vec!["remote:".into(), format!("  host: {}", string(&setup.url("grpc")))];
    if setup.instance_name().is_some() || !setup.may_write {
        lines.push("  cache:".into());
    }
    if let Some(name) = setup.instance_name() {
        lines.push(format!("    instanceName: {}", string(name)));
    }
    if !setup.may_write {
        lines.push("    localReadOnly: true".into());
    }
    if let Some(bearer) = setup.bearer() {
        lines.push("  auth:".into());
        lines.push("    headers:".into());
        lines.push(format!("      authorization: {}", string(&bearer)));
    }
    let Some(authority) = &setup.ca_certificate else { return lines };
    if let Some(ClientCertificate { certificate, key }) = &setup.client_certificate {
        lines.push("  mtls:".into());
        lines.push(format!("    caCert: {}", string(authority)));
        lines.push(format!("    clientCert: {}", string(certificate)));
        lines.push(format!("    clientKey: {}", string(key)));
    } else {
        lines.push("  tls:".into());
        lines.push(format!("    cert: {}", string(authority)));
    }
    lines
}

fn gradle(setup: &Setup) -> Vec<String> {
    let mut lines = vec![
        "buildCache {".into(),
        "    remote<HttpBuildCache> {".into(),
        format!("        url = uri(\"{}/\")", setup.values_url("gradle")),
    ];
    if !setup.address.is_tls() {
        lines.push("        isAllowInsecureProtocol = true".into());
    }
    lines.push(format!("        isPush = {}", setup.may_write));
    if let Some(token) = &setup.token {
        lines.push("        credentials {".into());
        lines.push("            username = \"token\"".into());
        lines.push(format!("            password = {}", string(token)));
        lines.push("        }".into());
    }
    if let Some(path) = &setup.ca_certificate {
        lines.push(format!("        // Java's trust store must hold {}.", string(path)));
    }
    lines.push("    }".into());
    lines.push("}".into());
    lines
}
