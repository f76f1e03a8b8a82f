//! The settings that change while the daemon runs.

use super::settings::{Flags, Settings};
use super::tls::Tls;
use crate::access::Access;
use crate::api::Surroundings;
use crate::base::clock::Clock;
use crate::execution::Executions;
use crate::queue::config::Buckets;
use anyhow::{Result, ensure};
use parking_lot::{Mutex, RwLock};
use std::sync::Arc;

/// Tables and keys that a reload applies.
const RELOADED: [&str; 7] =
    ["tls", "auth", "execution.prices", "queue.buckets", "queue.files", "queue.repositories", "queue.config_names"];

pub struct Reloadable {
    pub flags: Flags,
    /// The file as it was at the start.
    pub first_file: toml::Table,
    pub tls: RwLock<Option<Arc<Tls>>>,
    pub has_tls_listener: bool,
    /// Listeners that the network reaches without TLS.
    pub exposed: Vec<String>,
    pub access: Arc<Access>,
    pub executions: Arc<Executions>,
    pub buckets: Arc<Buckets>,
    /// What the latest reload left undone.
    pub notice: Mutex<Option<String>>,
    pub clock: Clock,
}

/// The keys that differ, apart from those that a reload applies.
fn changed_keys(path: &str, old: Option<&toml::Value>, new: Option<&toml::Value>) -> Vec<String> {
    if old == new || RELOADED.contains(&path) {
        return Vec::new();
    }
    let tables = [old, new].map(|value| value?.as_table());
    if tables == [None, None] {
        return vec![path.into()];
    }
    let keys: std::collections::BTreeSet<_> = tables.iter().flatten().flat_map(|table| table.keys()).collect();
    let below = |key: &String| {
        let [old, new] = tables.map(|table| table?.get(key));
        changed_keys(format!("{path}.{key}").trim_start_matches('.'), old, new)
    };
    keys.into_iter().flat_map(below).collect()
}

impl Reloadable {
    /// It waits for the disk.
    pub fn reload(&self) {
        let outcome = self.apply();
        let notice = match &outcome {
            Ok(pending) => {
                (!pending.is_empty()).then(|| format!("a restart is needed to change {}", pending.join(", ")))
            }
            Err(error) => Some(format!("the reload failed, and the old settings stay in force: {error:#}")),
        };
        // Whoever sees the log's line finds the status to match.
        self.notice.lock().clone_from(&notice);
        match notice {
            Some(notice) if outcome.is_err() => tracing::error!("{notice}"),
            notice => tracing::info!(notice, "reloaded the settings"),
        }
    }

    /// All or nothing. Returns the changes that need a restart.
    fn apply(&self) -> Result<Vec<String>> {
        let Settings { tls, access, execution, queue, file, .. } = Settings::load(self.flags.clone())?;
        ensure!(tls.is_some() || !self.has_tls_listener, "a TLS listener is open, and there is no [tls] table");
        *self.tls.write() = tls.map(Arc::new);
        self.access.reload(access);
        self.executions.set_prices(execution.prices);
        self.buckets.refresh(Some(queue.sources));
        Ok(changed_keys("", Some(&self.first_file.clone().into()), Some(&file.into())))
    }
}

impl Surroundings for Reloadable {
    fn warnings(&self) -> Vec<String> {
        let exposed = self.exposed.iter().filter(|_| self.access.tokens.count() > 0);
        let exposed =
            exposed.map(|address| format!("{address} takes tokens from the network in the clear; use a tls: listener"));
        let expiry = self.tls.read().as_ref().and_then(|tls| tls.warning(self.clock.now()));
        self.notice.lock().clone().into_iter().chain(expiry).chain(exposed).collect()
    }

    fn certificate_names(&self) -> Vec<String> {
        self.tls.read().as_ref().map(|tls| tls.names.clone()).unwrap_or_default()
    }
}
