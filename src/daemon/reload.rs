//! The settings that change while the daemon runs.

use super::settings::{Flags, Settings};
use super::tls::Tls;
use crate::access::Access;
use crate::execution::Executions;
use crate::queue::config::Buckets;
use anyhow::{Result, ensure};
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeSet;
use std::sync::Arc;

/// The tables and keys that a reload applies.
const RELOADED: [&str; 7] =
    ["tls", "auth", "execution.prices", "queue.buckets", "queue.files", "queue.repositories", "queue.config_names"];

/// The parts of the daemon that a reload changes, and what it needs to read the settings again.
pub struct Reloadable {
    pub flags: Flags,
    /// The settings file as it was at the start.
    pub first_file: toml::Table,
    pub tls: RwLock<Option<Arc<Tls>>>,
    pub has_tls_listener: bool,
    pub access: Arc<Access>,
    pub executions: Arc<Executions>,
    pub buckets: Arc<Buckets>,
    /// What the latest reload left undone.
    pub notice: Mutex<Option<String>>,
}

impl Reloadable {
    pub fn current_tls(&self) -> Option<Arc<Tls>> {
        self.tls.read().clone()
    }

    /// Reads the settings again, applies them and logs the outcome. It waits for the disk.
    pub fn reload(&self) {
        let outcome = self.apply();
        let notice = match &outcome {
            Ok(pending) if pending.is_empty() => None,
            Ok(pending) => Some(format!("a restart is needed to change {}", pending.join(", "))),
            Err(error) => Some(format!("the reload failed, and the old settings stay in force: {error:#}")),
        };
        // The notice is set first, so that whoever sees the log's line finds the status to match.
        self.notice.lock().clone_from(&notice);
        match notice {
            Some(notice) if outcome.is_err() => tracing::error!("{notice}"),
            notice => tracing::info!(notice, "reloaded the settings"),
        }
    }

    /// Applies all the new settings or none. Returns the changed keys that need a restart.
    fn apply(&self) -> Result<Vec<String>> {
        let Settings { tls, domains, file, .. } = Settings::load(self.flags.clone())?;
        ensure!(tls.is_some() || !self.has_tls_listener, "a TLS listener is open, and there is no [tls] table");
        *self.tls.write() = tls.map(Arc::new);
        self.access.reload(domains.access);
        self.executions.set_prices(domains.execution.prices);
        self.buckets.refresh(Some(domains.queue.sources));
        let old_file = toml::Value::Table(self.first_file.clone());
        let new_file = toml::Value::Table(file);
        Ok(changed_keys("", Some(&old_file), Some(&new_file)))
    }
}

/// The keys at and below `path` that differ, apart from those that a reload applies.
fn changed_keys(path: &str, old: Option<&toml::Value>, new: Option<&toml::Value>) -> Vec<String> {
    if old == new || RELOADED.contains(&path) {
        return Vec::new();
    }
    let old_table = old.and_then(toml::Value::as_table);
    let new_table = new.and_then(toml::Value::as_table);
    if old_table.is_none() && new_table.is_none() {
        return vec![path.into()];
    }
    let keys: BTreeSet<_> = old_table.into_iter().chain(new_table).flat_map(toml::Table::keys).collect();
    let mut changed = Vec::new();
    for key in keys {
        let old = old_table.and_then(|table| table.get(key));
        let new = new_table.and_then(|table| table.get(key));
        changed.extend(changed_keys(format!("{path}.{key}").trim_start_matches('.'), old, new));
    }
    changed
}
