//! The verdict on each miss.

use super::Cause;
use super::description::{Description, compare, sentences};
use super::notes::{Key, Known, Notes, State, action_key, key};
use rusqlite::params;

const ASK_FOR_LOG: &str = "Bazel's --execution_log_compact_file=FILE with --bes_backend";
const EVICTED: &str = "its result, or an output of that, has been evicted; a larger cache.max_size keeps more";
const UNASKED: &str = "its client had it run without looking for its result, as for --nocache_test_results";

/// An action, as one invocation met it.
#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    pub instance: &'a str,
    pub invocation: &'a str,
    pub target: &'a str,
    pub mnemonic: &'a str,
    /// Empty if the client made no digest of it.
    pub hash: &'a [u8],
    pub size: u64,
    pub time_ms: u64,
}

pub struct Verdict {
    cause: Cause,
    reasons: Vec<String>,
    /// The action that it was compared with, and that one's invocation.
    previous: Option<(Key, String)>,
    follows: i64,
}

impl Verdict {
    pub fn new(cause: Cause, reason: impl Into<String>) -> Self {
        Self { cause, reasons: vec![reason.into()], previous: None, follows: 0 }
    }

    fn at_first(known: Option<&Known>, miss_ms: u64) -> Self {
        known.and_then(|known| Self::of_repeat(known, miss_ms)).unwrap_or_else(|| {
            let reason = "no result of it is on record, and its client has not said what it was";
            Self::new(Cause::Unknown, format!("{reason}; {ASK_FOR_LOG} would"))
        })
    }

    /// For an action that has run before.
    fn of_repeat(known: &Known, miss_ms: u64) -> Option<Self> {
        Some(match known.state {
            _ if known.state_ms == 0 => return None,
            State::Stored if known.state_ms > miss_ms => {
                Self::new(Cause::NeverBuilt, "another build was making it at the same time")
            }
            State::Stored => Self::new(Cause::Evicted, EVICTED),
            State::Purged => Self::new(Cause::Purged, "its result was removed with `buildyard purge`"),
            State::Failed => Self::new(Cause::Uncacheable, "it failed the last time, and failures are not cached"),
            State::Unstored => Self::new(Cause::NeverBuilt, "it has run before, but that client stored no result"),
        })
    }
}

impl Sighting<'_> {
    pub fn key(&self) -> Key {
        action_key(self.instance, self.hash)
    }
}

impl Notes<'_> {
    /// The number of the miss, and whether it has its verdict.
    fn find_miss(self, it: &Sighting<'_>, key: Key) -> rusqlite::Result<Option<(i64, bool)>> {
        let query = "SELECT number, cause != ? FROM misses WHERE invocation = ? AND key = ?";
        self.row(query, params![Cause::Unknown as u8, it.invocation, key], |row| row.try_into())
    }

    pub fn add_miss(self, it: &Sighting<'_>, key: Key, verdict: Verdict) -> rusqlite::Result<i64> {
        if let Some((number, ..)) = self.find_miss(it, key)? {
            return Ok(number);
        }
        let action =
            if it.hash.is_empty() { String::new() } else { format!("{}/{}", const_hex::encode(it.hash), it.size) };
        self.run(
            "INSERT INTO misses (day, invocation, key, instance, target, mnemonic, action, time_ms, cause, reasons)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                self.today,
                it.invocation,
                key,
                it.instance,
                it.target,
                it.mnemonic,
                action,
                it.time_ms as i64,
                verdict.cause as u8,
                verdict.reasons.join("\0")
            ],
        )?;
        Ok(self.connection.last_insert_rowid())
    }

    /// For a lookup that missed. It may be logged after the execution that it led to.
    pub fn missed(self, it: &Sighting<'_>) -> rusqlite::Result<()> {
        let statement = "UPDATE misses SET cause = ?, reasons = ? WHERE invocation = ? AND key = ? AND reasons = ?";
        let action = it.key();
        self.run(statement, params![Cause::Evicted as u8, EVICTED, it.invocation, action, UNASKED])?;
        self.add_miss(it, action, Verdict::at_first(self.known(action)?.as_ref(), it.time_ms)).map(drop)
    }

    /// For a hit on an action that has been noted.
    pub fn hit(self, it: &Sighting<'_>, known: &Known) -> rusqlite::Result<()> {
        if known.state != State::Stored {
            self.set_state(known.key, State::Stored, it.time_ms)?;
        }
        self.make_last(it, known, false)
    }

    /// For an action that has been noted, and has run. `is_miss` if it need not have been looked up to count as one.
    pub fn ran(self, it: &Sighting<'_>, known: &Known, state: State, is_miss: bool) -> rusqlite::Result<()> {
        if is_miss && !it.invocation.is_empty() {
            let verdict = Some(Verdict::at_first(Some(known), it.time_ms)).filter(|it| it.cause != Cause::Evicted);
            self.add_miss(it, known.key, verdict.unwrap_or_else(|| Verdict::new(Cause::Uncacheable, UNASKED)))?;
        }
        if let Some((number, is_judged)) = self.find_miss(it, known.key)?
            && let Some(description) = self.description(known.key)?
        {
            if description.is_cacheable == Some(false) {
                self.judge(
                    number,
                    &description,
                    Verdict::new(Cause::Uncacheable, "the action is marked do_not_cache"),
                )?;
            } else if !is_judged {
                let verdict = self.compare(it, known, &description, self.previous(it, known)?)?;
                self.judge(number, &description, verdict)?;
            }
            self.made(it.instance, number, &description)?;
        }
        self.set_state(known.key, state, it.time_ms)?;
        self.make_last(it, known, true)
    }

    /// For an action that an execution log has told more of. Returns whether it was dealt with here before.
    pub fn reconsider(self, it: &Sighting<'_>) -> rusqlite::Result<bool> {
        let query = "SELECT number, cause, previous, compared_with FROM misses WHERE invocation = ? AND key = ?";
        let miss =
            self.row(query, params![it.invocation, it.key()], |row| <(i64, u8, Option<Key>, String)>::try_from(row))?;
        let (Some((number, cause, previous, invocation)), Some(known)) = (miss, self.known(it.key())?) else {
            return Ok(true);
        };
        if let (Some(previous), Some(description)) = (previous, self.description(it.key())?) {
            self.judge(number, &description, self.compare(it, &known, &description, Some((previous, invocation)))?)?;
        }
        Ok(cause != Cause::Unknown as u8 && known.state_ms > 0)
    }

    pub fn made(self, instance: &str, miss: i64, description: &Description) -> rusqlite::Result<()> {
        self.run(
            "UPDATE misses SET output = ?1 WHERE number = ?2 AND output != ?1",
            params![description.first_output(), miss],
        )?;
        // Bazel makes a test's log of its standard output, and a report of that in an action with no other output.
        let report = description.outputs.iter().find_map(|path| path.strip_suffix("/test.xml"));
        let log = report.filter(|_| description.outputs.len() > 1).map(|folder| format!("{folder}/test.log"));
        description.outputs.iter().chain(&log).try_for_each(|path| {
            let output = key([instance.as_bytes(), path.as_bytes()]);
            self.run("REPLACE INTO outputs VALUES (?, ?, ?)", params![output, self.today, miss]).map(drop)
        })
    }

    fn judge(
        self,
        miss: i64,
        description: &Description,
        Verdict { cause, reasons, previous, follows }: Verdict,
    ) -> rusqlite::Result<()> {
        let count =
            "UPDATE misses SET followers = followers + ? WHERE number = (SELECT follows FROM misses WHERE number = ?)";
        let (previous, invocation) = previous.unzip();
        self.run(count, [-1, miss])?;
        self.run(
            "UPDATE misses SET cause = ?, reasons = ?, previous = ?, compared_with = ?, follows = ?, output = ? WHERE number = ?",
            params![cause as u8, reasons.join("\0"), previous, invocation.unwrap_or_default(), follows, description.first_output(), miss],
        )?;
        self.run(count, [1, miss]).map(drop)
    }

    fn compare(
        self,
        it: &Sighting<'_>,
        known: &Known,
        description: &Description,
        previous: Option<(Key, String)>,
    ) -> rusqlite::Result<Verdict> {
        let action = previous.as_ref().map(|(action, _)| *action).unwrap_or_default();
        let Some((old, old_description)) = self.known(action)?.zip(self.description(action)?) else {
            return Ok(Verdict::new(Cause::NeverBuilt, "no earlier action of this target and mnemonic is on record"));
        };
        let (mut reasons, mut follows) = (description.differences_from(&old_description), 0);
        let has_same_root = description.input_root.is_some() && description.input_root == old_description.input_root;
        // The two sources name some inputs differently, so like is compared with like.
        let roots = old.logged.zip(known.logged).or(old.tree.zip(known.tree));
        match roots.filter(|_| !has_same_root).map(|roots| self.differing_files(roots.into())).transpose()?.flatten() {
            _ if has_same_root => {}
            None if !reasons.is_empty() && description.input_root.is_none() => {}
            None if roots.is_some() => reasons.push("its inputs changed, and are too many to compare".into()),
            None if known.logged.is_some() => reasons
                .push(format!("its inputs changed; the earlier build lacked {ASK_FOR_LOG}, which would name them")),
            None => reasons.push(format!("its inputs changed; {ASK_FOR_LOG} would name them")),
            Some([old, new]) => {
                let [changed, added, removed] = compare(&old, &new);
                let (mut own, mut inherited) = (Vec::new(), Vec::new());
                for path in changed {
                    match self.root_miss_of(it, path)? {
                        Some(root) => (_, follows) = (inherited.push(path), root),
                        None => own.push(path),
                    }
                }
                reasons.extend(sentences("input", &[own, added, removed]));
                follows = if reasons.is_empty() { follows } else { 0 };
                reasons.extend(sentences("input", &[inherited, Vec::new(), Vec::new()]).filter(|_| follows != 0));
            }
        }
        if reasons.is_empty() {
            reasons.push("its digest differs in something that is not compared, such as the mode of an input".into());
        }
        Ok(Verdict { cause: Cause::Changed, reasons, previous, follows })
    }

    /// If a miss of this invocation has made the file, the miss at the root of that one.
    fn root_miss_of(self, it: &Sighting<'_>, path: &str) -> rusqlite::Result<Option<i64>> {
        // In a tree of runfiles, a file has the rest of its path behind the workspace's name.
        let runfile = path
            .split_once(".runfiles/")
            .and_then(|(tool, rest)| Some(format!("{}/bin/{}", tool.split_once("/bin/")?.0, rest.split_once('/')?.1)));
        for path in [path].into_iter().chain(runfile.as_deref()) {
            // The output may be a folder.
            for end in [path.len()].into_iter().chain(path.rmatch_indices('/').map(|(at, _)| at)) {
                let query = "SELECT iif(follows, follows, number) FROM outputs JOIN misses ON number = miss
                    WHERE outputs.key = ? AND invocation = ? AND misses.key != ?";
                let output = key([it.instance.as_bytes(), &path.as_bytes()[..end]]);
                if let Some(root) = self.row(query, params![output, it.invocation, it.key()], |row| row.get(0))? {
                    return Ok(Some(root));
                }
            }
        }
        Ok(None)
    }
}
