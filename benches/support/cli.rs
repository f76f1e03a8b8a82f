//! The daemon's own commands, pointed at its admin socket.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Deserialize)]
pub struct CostRow {
    pub key: String,
    pub currency: String,
    pub cost: f64,
    pub actions: usize,
}

#[derive(Clone)]
pub struct Cli {
    binary: PathBuf,
    server: String,
}

impl Cli {
    pub fn new(binary: &Path, data_dir: &Path) -> Self {
        Self { binary: binary.into(), server: format!("unix:{}", data_dir.join("admin.sock").display()) }
    }

    /// The program, without any settings from the environment.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"BUILDYARD_")) {
            command.env_remove(name);
        }
        command
    }

    pub fn create_token(&self) -> Result<String> {
        let created: Value = self.json(&["token", "create", "bench", "--allow", "write"])?;
        created["token"].as_str().map(String::from).context("there is no token")
    }

    pub fn json<T: DeserializeOwned>(&self, arguments: &[&str]) -> Result<T> {
        let output = self.command().args(arguments).args(["--json", "--server", &self.server]).output()?;
        let name = format!("buildyard {:.200}", arguments.join(" "));
        ensure!(output.status.success(), "{name} failed: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).with_context(|| format!("reading the output of {name}"))
    }

    pub fn status(&self) -> Result<Value> {
        self.json(&["status"])
    }

    /// A figure from the history's part of the status.
    pub fn history(&self, name: &str) -> Result<u64> {
        self.status()?["history"][name].as_u64().with_context(|| format!("the status has no history.{name}"))
    }

    pub fn cost(&self, by: &str) -> Result<Vec<CostRow>> {
        self.json(&["cost", "--by", by])
    }

    /// An object for each row.
    pub fn sql(&self, query: &str) -> Result<Vec<Value>> {
        self.json(&["sql", query])
    }

    /// The SQL tables and the notes on misses each follow the log at leisure, until they are asked something.
    pub fn catch_up(&self) -> Result<()> {
        for row in self.sql("SELECT id FROM invocations WHERE misses = 0 LIMIT 1")? {
            self.json::<Value>(&["why", row["id"].as_str().context("an invocation has no id")?])?;
        }
        Ok(())
    }

    /// The value of an aggregate over a table, with NULL as 0.
    pub fn aggregate(&self, expression: &str, table: &str) -> Result<u64> {
        let rows = self.sql(&format!("SELECT coalesce({expression}, 0) AS n FROM {table}"))?;
        rows.first().and_then(|row| row["n"].as_u64()).with_context(|| format!("{expression} gave {rows:?}"))
    }
}
