//! The user's command for one build: what it is given, and the report that it may leave.

use crate::base::files::{self, read_text};
use crate::base::process::Group;
use crate::cli::client::ClientFlags;
use crate::proto::buildyard::Build;
use anyhow::{Context, Result};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;
use tokio::process::Command;

/// The variable that has the build's tags, as a JSON array.
pub const TAGS_VARIABLE: &str = "BUILDYARD_TAGS";
/// A variable can hold 128 KiB.
const MAX_TAGS_BYTES: usize = 120 << 10;
/// The time that a command has from SIGTERM to SIGKILL.
pub const GRACE_PERIOD: Duration = Duration::from_secs(10);

/// What the command may tell us in its report file.
#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Report {
    pub url: String,
    pub details: Value,
    pub failure_reason: String,
    pub canceled: bool,
}

/// The folder with the files of one build. [`Self::start_command`] creates it, and a drop removes it.
pub struct BuildFolder {
    path: PathBuf,
}

impl Drop for BuildFolder {
    fn drop(&mut self) {
        let _ = files::remove_tree(&self.path);
    }
}

impl BuildFolder {
    pub fn new() -> Self {
        Self { path: std::env::temp_dir().join(format!("buildyard-{}", uuid::Uuid::new_v4())) }
    }

    fn report_path(&self) -> PathBuf {
        self.path.join("report.json")
    }

    /// The command's report, which is empty if it has written none.
    pub fn read_report(&self) -> Result<Report> {
        match read_text(&self.report_path()) {
            Ok(text) => Ok(serde_json::from_str(&text)?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Report::default()),
            Err(error) => Err(error.into()),
        }
    }

    /// Starts the program and arguments in `words` for `build`.
    pub fn start_command(&self, words: &[String], build: &Build, client_flags: &ClientFlags) -> Result<Group> {
        fs::DirBuilder::new().mode(0o700).create(&self.path)?;
        let parameters_path = self.path.join("parameters.json");
        fs::write(&parameters_path, &build.parameters_json)?;
        let program = &words[0];
        let mut command = Command::new(program);
        command
            .args(&words[1..])
            .stdin(File::open(&parameters_path)?)
            .envs(client_flags.as_variables())
            .env("BUILDYARD_BUILD_ID", build.id.to_string())
            .env("BUILDYARD_BUCKET", &build.bucket)
            .env(TAGS_VARIABLE, tags_json(&build.tags))
            .env("BUILDYARD_BUILD_REQUEST_ID", build_request_uri(build))
            .env("BUILDYARD_PARAMETERS_FILE", parameters_path)
            .env("BUILDYARD_REPORT_FILE", self.report_path());
        Group::spawn(&mut command, GRACE_PERIOD).with_context(|| format!("cannot run {program}"))
    }
}

/// The id that a build tool is to send, so that the history ties its invocations to the build, its user and this host.
fn build_request_uri(build: &Build) -> String {
    let escape = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    let user = match build.created_by.strip_prefix("user:") {
        Some(name) => format!("{}@", escape(name)),
        None => String::new(),
    };
    let is_unfit = |character: char| !character.is_ascii_alphanumeric() && character != '.';
    let host = rustix::system::uname().nodename().to_string_lossy().replace(is_unfit, "-");
    format!("buildyard://{user}{host}/builds/{}?bucket={}#{}", build.id, escape(&build.bucket), build.correlated_id)
}

/// As many of the tags as a variable can hold. If some must be left out, those that a `put` inherits are kept.
fn tags_json(tags: &[String]) -> String {
    let is_too_long = |tags: &[String]| json!(tags).to_string().len() > MAX_TAGS_BYTES;
    let mut tags = tags.to_vec();
    if is_too_long(&tags) {
        tags.sort_by_key(|tag| !tag.starts_with("buildset:"));
    }
    while is_too_long(&tags) {
        tags.pop();
    }
    json!(tags).to_string()
}
