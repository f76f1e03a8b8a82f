//! Notes each hit, miss and run, and gives each miss its verdict.
//!
//! A lookup tells only an action's digest, so a miss gets a first verdict from what is known of that digest. If that
//! is [`Cause::Unknown`], it is replaced once the action has run and its description is there.

use super::description::Description;
use super::key::{Key, path_key};
use super::notes::{NotedAction, Notes, ResultState};
use super::sighting::Sighting;
use super::slots::Obtained;
use super::verdict::{ASK_FOR_LOG, Cause, PreviousAction, REASON_SEPARATOR, Verdict};
use rusqlite::params;

const EVICTED: &str = "its result, or an output of that, has been evicted; a larger cache.max_size keeps more";
const NOT_LOOKED_UP: &str = "its client had it run without looking for its result, as for --nocache_test_results";

/// The verdict on a miss at `miss_ms`, from what became of the same action before.
fn first_verdict(action: Option<&NotedAction>, miss_ms: u64) -> Verdict {
    let Some(action) = action.filter(|action| action.state_ms > 0) else {
        let reason = "no result of it is on record, and its client has not said what it was";
        return Verdict::new(Cause::Unknown, format!("{reason}; {ASK_FOR_LOG} would"));
    };
    match action.state {
        ResultState::Stored if action.state_ms > miss_ms => {
            Verdict::new(Cause::NeverBuilt, "another build was making it at the same time")
        }
        ResultState::Stored => Verdict::new(Cause::Evicted, EVICTED),
        ResultState::Purged => Verdict::new(Cause::Purged, "its result was removed with `buildyard purge`"),
        ResultState::Failed => Verdict::new(Cause::Uncacheable, "it failed the last time, and failures are not cached"),
        ResultState::Unstored => Verdict::new(Cause::NeverBuilt, "it has run before, but that client stored no result"),
    }
}

/// What judging needs of a row in `misses`.
struct NotedMiss {
    number: i64,
    /// Whether its cause is other than [`Cause::Unknown`].
    is_judged: bool,
}

impl Notes<'_> {
    fn find_miss(self, invocation: &str, action: Key) -> rusqlite::Result<Option<NotedMiss>> {
        let query = "SELECT number, cause != ? FROM misses WHERE invocation = ? AND key = ?";
        self.row(query, params![Cause::Unknown as u8, invocation, action], |row| {
            Ok(NotedMiss { number: row.get(0)?, is_judged: row.get(1)? })
        })
    }

    /// Adds a miss, unless its invocation has one of this action already. Returns its number.
    pub fn add_miss(self, sighting: &Sighting<'_>, action: Key, verdict: Verdict) -> rusqlite::Result<i64> {
        if let Some(miss) = self.find_miss(sighting.invocation, action)? {
            return Ok(miss.number);
        }
        self.run(
            "INSERT INTO misses (day, invocation, key, instance, target, mnemonic, action, time_ms, cause, reasons)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                self.today,
                sighting.invocation,
                action,
                sighting.instance,
                sighting.target,
                sighting.mnemonic,
                sighting.digest_text(),
                sighting.time_ms as i64,
                verdict.cause as u8,
                verdict.reasons.join(REASON_SEPARATOR),
            ],
        )?;
        Ok(self.connection.last_insert_rowid())
    }

    /// Notes a lookup that missed.
    pub fn note_miss(self, sighting: &Sighting<'_>) -> rusqlite::Result<()> {
        let key = sighting.key();
        // A lookup may be logged after the execution that it led to, which was then taken for one without a lookup.
        let correction = "UPDATE misses SET cause = ?, reasons = ? WHERE invocation = ? AND key = ? AND reasons = ?";
        self.run(correction, params![Cause::Evicted as u8, EVICTED, sighting.invocation, key, NOT_LOOKED_UP])?;
        let verdict = first_verdict(self.action(key)?.as_ref(), sighting.time_ms);
        self.add_miss(sighting, key, verdict)?;
        Ok(())
    }

    pub fn note_hit(self, sighting: &Sighting<'_>, action: &NotedAction) -> rusqlite::Result<()> {
        if action.state != ResultState::Stored {
            self.set_state(action.key, ResultState::Stored, sighting.time_ms)?;
        }
        self.make_last(sighting, action, Obtained::FromCache)
    }

    /// Notes a remote execution. It counts as a miss even if nobody has looked for its result.
    pub fn note_execution(
        self,
        sighting: &Sighting<'_>,
        action: &NotedAction,
        state: ResultState,
    ) -> rusqlite::Result<()> {
        if !sighting.invocation.is_empty() {
            let mut verdict = first_verdict(Some(action), sighting.time_ms);
            // Only a lookup that missed shows that a stored result is gone.
            if verdict.cause == Cause::Evicted {
                verdict = Verdict::new(Cause::Uncacheable, NOT_LOOKED_UP);
            }
            self.add_miss(sighting, action.key, verdict)?;
        }
        self.note_run(sighting, action, state)
    }

    /// Notes that an action has run, wherever that was, and judges the miss that led to it.
    pub fn note_run(self, sighting: &Sighting<'_>, action: &NotedAction, state: ResultState) -> rusqlite::Result<()> {
        if let Some(miss) = self.find_miss(sighting.invocation, action.key)?
            && let Some(description) = self.description(action.key)?
        {
            if description.is_cacheable == Some(false) {
                let verdict = Verdict::new(Cause::Uncacheable, "the action is marked do_not_cache");
                self.set_verdict(miss.number, &description, verdict)?;
            } else if !miss.is_judged {
                let previous = self.previous(sighting, action)?;
                let verdict = self.compare(sighting, action, &description, previous)?;
                self.set_verdict(miss.number, &description, verdict)?;
            }
            self.note_outputs(sighting.instance, miss.number, &description)?;
        }
        self.set_state(action.key, state, sighting.time_ms)?;
        self.make_last(sighting, action, Obtained::ByRunning)
    }

    /// Notes a run that an execution log tells of, with inputs that were not known before.
    pub fn note_logged_run(
        self,
        sighting: &Sighting<'_>,
        action: &NotedAction,
        state: ResultState,
    ) -> rusqlite::Result<()> {
        let Some(miss) = self.find_miss(sighting.invocation, action.key)? else { return Ok(()) };
        if let Some(previous) = self.compared_with(miss.number)?
            && let Some(description) = self.description(action.key)?
        {
            let verdict = self.compare(sighting, action, &description, Some(previous))?;
            self.set_verdict(miss.number, &description, verdict)?;
        }
        let is_run_noted = miss.is_judged && action.state_ms > 0;
        if is_run_noted { Ok(()) } else { self.note_run(sighting, action, state) }
    }

    /// The action that a miss has been compared with, if any.
    fn compared_with(self, miss: i64) -> rusqlite::Result<Option<PreviousAction>> {
        let query = "SELECT previous, compared_with FROM misses WHERE number = ? AND previous IS NOT NULL";
        self.row(query, [miss], |row| Ok(PreviousAction { key: row.get(0)?, invocation: row.get(1)? }))
    }

    /// Notes that a miss has made the outputs of `description`, so that misses of their readers can follow from it.
    pub fn note_outputs(self, instance: &str, miss: i64, description: &Description) -> rusqlite::Result<()> {
        let statement = "UPDATE misses SET output = ?1 WHERE number = ?2 AND output != ?1";
        self.run(statement, params![description.first_output(), miss])?;
        for path in description.outputs.iter().chain(&test_log(description)) {
            self.run("REPLACE INTO outputs VALUES (?, ?, ?)", params![path_key(instance, path), self.today, miss])?;
        }
        Ok(())
    }

    /// Notes that whatever has made `target` has as good as made a link to it.
    pub fn note_link(self, instance: &str, link: &str, target: &str) -> rusqlite::Result<()> {
        let statement = "REPLACE INTO outputs SELECT ?, day, miss FROM outputs WHERE key = ?";
        self.run(statement, [path_key(instance, link), path_key(instance, target)])?;
        Ok(())
    }

    /// Replaces the verdict on a miss, and keeps the count of followers right for the old root and the new.
    fn set_verdict(self, miss: i64, description: &Description, verdict: Verdict) -> rusqlite::Result<()> {
        let add_followers =
            "UPDATE misses SET followers = followers + ? WHERE number = (SELECT follows FROM misses WHERE number = ?)";
        let previous = verdict.previous.as_ref();
        self.run(add_followers, [-1, miss])?;
        self.run(
            "UPDATE misses SET cause = ?, reasons = ?, previous = ?, compared_with = ?, follows = ?, output = ?
             WHERE number = ?",
            params![
                verdict.cause as u8,
                verdict.reasons.join(REASON_SEPARATOR),
                previous.map(|previous| previous.key),
                previous.map_or("", |previous| &previous.invocation),
                verdict.follows,
                description.first_output(),
                miss,
            ],
        )?;
        self.run(add_followers, [1, miss])?;
        Ok(())
    }
}

/// The path of a test's log, if the action is a test. Bazel makes the log of the test's standard output, so it is not
/// among the outputs. An action whose only output is the report is no test: it makes the report from the log.
fn test_log(description: &Description) -> Option<String> {
    if description.outputs.len() <= 1 {
        return None;
    }
    let directory = description.outputs.iter().find_map(|path| path.strip_suffix("/test.xml"))?;
    Some(format!("{directory}/test.log"))
}
