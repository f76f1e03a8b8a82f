//! The last action of each kind, with which a miss is compared. Every hit comes here, so it writes one row at most.

use super::judging::Sighting;
use super::notes::{Key, Known, Notes, key};
use rusqlite::params;

/// The length of each hash in a slot's key.
const PART: usize = 8;

/// Bazel puts the name of a configuration in each output's path.
fn without_configuration(path: &str) -> &str {
    path.strip_prefix("bazel-out/").and_then(|rest| rest.split_once('/')).map_or(path, |(_, rest)| rest)
}

/// Hashes of an output without its configuration and with it.
pub type OutputKey = [u8; 2 * PART];

pub fn output_key(output: &str) -> Option<OutputKey> {
    let hashes = [without_configuration(output), output].map(|path| key([path.as_bytes()]));
    (!output.is_empty()).then(|| std::array::from_fn(|at| hashes[at / PART][at % PART]))
}

/// The target comes first as it is, so that a build's rows lie together. Each further part makes a closer match: the
/// instance and mnemonic, then the two of the output. `None` if nothing tells which action it is.
fn slot(it: &Sighting<'_>, output: Option<OutputKey>) -> Option<Vec<u8>> {
    let kind = key([it.instance, it.mnemonic].map(str::as_bytes));
    (!it.target.is_empty() || output.is_some())
        .then(|| [it.target.as_bytes(), b"\0", &kind[..PART], &output.unwrap_or_default()].concat())
}

impl Notes<'_> {
    /// A hit on the action that is already today's last changes nothing.
    pub fn make_last(self, it: &Sighting<'_>, known: &Known, has_run: bool) -> rusqlite::Result<()> {
        let action = known.key;
        if known.day < self.today {
            self.run("UPDATE actions SET day = ? WHERE key = ?", params![self.today, action])?;
            known.tree.iter().chain(&known.logged).try_for_each(|root| self.renew(*root).map(drop))?;
        }
        let Some(slot) = slot(it, known.output) else { return Ok(()) };
        let statement = "INSERT INTO slots VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE
            SET day = ?2, action = ?3, invocation = ?4, time_ms = ?5 WHERE ?6 OR day != ?2 OR action != ?3";
        self.run(statement, params![slot, self.today, action, it.invocation, it.time_ms as i64, has_run]).map(drop)
    }

    /// The closest match that is another action of another invocation, and that invocation.
    pub fn previous(self, it: &Sighting<'_>, known: &Known) -> rusqlite::Result<Option<(Key, String)>> {
        let Some(slot) = slot(it, known.output) else { return Ok(None) };
        // Without a target, only its outputs tell which action it is.
        for ignored in [0, PART, 2 * PART].into_iter().take(if it.target.is_empty() { 2 } else { 3 }) {
            let first = &slot[..slot.len() - ignored];
            // A target may have thousands of actions, and any of them is as loose a match.
            let query = "SELECT action, invocation FROM (SELECT * FROM slots WHERE key BETWEEN ? AND ? LIMIT 64)
                ORDER BY time_ms DESC, invocation = ? DESC LIMIT 1";
            let last = [first, &[0xff; 2 * PART][..ignored]].concat();
            let found = self.row(query, params![first, last, it.invocation], |row| <(Key, String)>::try_from(row))?;
            if found.as_ref().is_some_and(|(action, invocation)| *action != known.key && invocation != it.invocation) {
                return Ok(found);
            }
        }
        Ok(None)
    }
}
