//! The last action of each kind, with which a miss is compared. Every hit comes here, so it writes one row at most.

use super::key::{OutputKey, SHORT_HASH_BYTES, short_hash};
use super::notes::{NotedAction, Notes};
use super::sighting::Sighting;
use super::verdict::PreviousAction;
use rusqlite::params;

/// How an invocation came by an action's result.
#[derive(Clone, Copy, PartialEq)]
pub enum Obtained {
    FromCache,
    ByRunning,
}

/// The key of an action's slot. `None` if nothing tells which action it is.
///
/// The target comes first as it is, so that a build's rows lie together. Each further part makes a closer match: the
/// hash of the instance and mnemonic, then the two hashes of the output.
fn slot_key(sighting: &Sighting<'_>, output: Option<OutputKey>) -> Option<Vec<u8>> {
    if sighting.target.is_empty() && output.is_none() {
        return None;
    }
    let kind = short_hash([sighting.instance.as_bytes(), sighting.mnemonic.as_bytes()]);
    Some([sighting.target.as_bytes(), b"\0", &kind, &output.unwrap_or_default()].concat())
}

impl Notes<'_> {
    /// Makes an action the last of its kind, and marks it as used. A hit on the action that is already today's last
    /// changes nothing.
    pub fn make_last(self, sighting: &Sighting<'_>, action: &NotedAction, obtained: Obtained) -> rusqlite::Result<()> {
        if action.day < self.today {
            self.run("UPDATE actions SET day = ? WHERE key = ?", params![self.today, action.key])?;
            for root in [action.cas_inputs, action.logged_inputs].into_iter().flatten() {
                self.renew_nodes(root)?;
            }
        }
        let Some(slot) = slot_key(sighting, action.output) else { return Ok(()) };
        let statement = "INSERT INTO slots VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE
            SET day = ?2, action = ?3, invocation = ?4, time_ms = ?5 WHERE ?6 OR day != ?2 OR action != ?3";
        let has_run = obtained == Obtained::ByRunning;
        let time_ms = sighting.time_ms as i64;
        self.run(statement, params![slot, self.today, action.key, sighting.invocation, time_ms, has_run])?;
        Ok(())
    }

    /// The closest match for `action` that is another action of another invocation.
    pub fn previous(self, sighting: &Sighting<'_>, action: &NotedAction) -> rusqlite::Result<Option<PreviousAction>> {
        let Some(slot) = slot_key(sighting, action.output) else { return Ok(None) };
        // The match is loosened by ignoring first the output's configuration, and then the whole output. Without a
        // target, only the output tells which action it is.
        let max_ignored_hashes = if sighting.target.is_empty() { 1 } else { 2 };
        for ignored_hashes in 0..=max_ignored_hashes {
            let ignored_bytes = ignored_hashes * SHORT_HASH_BYTES;
            let first = &slot[..slot.len() - ignored_bytes];
            let mut last = first.to_vec();
            last.resize(slot.len(), 0xff);
            // A target may have thousands of actions, and any of them is as loose a match.
            let query = "SELECT action, invocation FROM (SELECT * FROM slots WHERE key BETWEEN ? AND ? LIMIT 64)
                ORDER BY time_ms DESC, invocation = ? DESC LIMIT 1";
            let found = self.row(query, params![first, last, sighting.invocation], |row| {
                Ok(PreviousAction { key: row.get(0)?, invocation: row.get(1)? })
            })?;
            if let Some(previous) = found
                && previous.key != action.key
                && previous.invocation != sighting.invocation
            {
                return Ok(Some(previous));
            }
        }
        Ok(None)
    }
}
