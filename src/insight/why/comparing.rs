//! Compares an action that missed with the previous one of its kind, and finds the miss that it may follow from.

use super::description::Description;
use super::inputs::DifferingFiles;
use super::key::path_key;
use super::notes::{NotedAction, Notes};
use super::sighting::Sighting;
use super::verdict::{ASK_FOR_LOG, Cause, PreviousAction, Verdict};
use super::wording::{Changes, Noun};
use rusqlite::params;

const INPUT: Noun = Noun { singular: "input", plural: "inputs" };

fn never_built() -> Verdict {
    Verdict::new(Cause::NeverBuilt, "no earlier action of this target and mnemonic is on record")
}

impl Notes<'_> {
    /// The verdict on a miss of `action`, by how it differs from `previous`.
    pub fn compare(
        self,
        sighting: &Sighting<'_>,
        action: &NotedAction,
        description: &Description,
        previous: Option<PreviousAction>,
    ) -> rusqlite::Result<Verdict> {
        let Some(previous) = previous else { return Ok(never_built()) };
        let Some(old_action) = self.action(previous.key)? else { return Ok(never_built()) };
        let Some(old_description) = self.description(previous.key)? else { return Ok(never_built()) };

        let reasons = description.differences_from(&old_description);
        let mut verdict = Verdict { cause: Cause::Changed, reasons, previous: Some(previous), follows: 0 };
        let has_same_root = description.input_root.is_some() && description.input_root == old_description.input_root;
        if !has_same_root {
            match self.compare_inputs(&old_action, action)? {
                Ok(files) => self.add_input_reasons(sighting, &files, &mut verdict)?,
                // Without a root digest, nothing says that the inputs have changed besides what was found already.
                Err(_) if description.input_root.is_none() && !verdict.reasons.is_empty() => {}
                Err(reason) => verdict.reasons.push(reason),
            }
        }
        if verdict.reasons.is_empty() {
            let reason = "its digest differs in something that is not compared, such as the mode of an input";
            verdict.reasons.push(reason.into());
        }
        Ok(verdict)
    }

    /// The input files that differ between two actions, or else a reason that says why they cannot be named.
    fn compare_inputs(self, old: &NotedAction, new: &NotedAction) -> rusqlite::Result<Result<DifferingFiles, String>> {
        // The CAS and an execution log name some inputs differently, so like is compared with like.
        let logged_roots = old.logged_inputs.zip(new.logged_inputs);
        let cas_roots = old.cas_inputs.zip(new.cas_inputs);
        let reason = match logged_roots.or(cas_roots) {
            Some((old_root, new_root)) => match self.differing_files(old_root, new_root)? {
                Some(files) => return Ok(Ok(files)),
                None => "its inputs changed, and are too many to compare".into(),
            },
            None if new.logged_inputs.is_some() => {
                format!("its inputs changed; the earlier build lacked {ASK_FOR_LOG}, which would name them")
            }
            None => format!("its inputs changed; {ASK_FOR_LOG} would name them"),
        };
        Ok(Err(reason))
    }

    /// Adds the changes of inputs to `verdict`. Inputs that other misses of this invocation have made are named only
    /// if nothing else has changed, and then this miss follows from one of those.
    fn add_input_reasons(
        self,
        sighting: &Sighting<'_>,
        files: &DifferingFiles,
        verdict: &mut Verdict,
    ) -> rusqlite::Result<()> {
        let Changes { changed, added, removed } = Changes::between(&files.old, &files.new);
        let mut own = Changes { changed: Vec::new(), added, removed };
        let mut inherited = Changes::default();
        let mut root_miss = None;
        for path in changed {
            match self.root_miss_of(sighting, path)? {
                Some(number) => {
                    inherited.changed.push(path);
                    root_miss = Some(number);
                }
                None => own.changed.push(path),
            }
        }
        verdict.reasons.extend(own.sentences(INPUT));
        if verdict.reasons.is_empty()
            && let Some(number) = root_miss
        {
            verdict.follows = number;
            verdict.reasons = inherited.sentences(INPUT);
        }
        Ok(())
    }

    /// If another miss of this invocation has made the input at `path`, the number of the miss at the root of that one.
    fn root_miss_of(self, sighting: &Sighting<'_>, path: &str) -> rusqlite::Result<Option<i64>> {
        let query = "SELECT iif(follows, follows, number) FROM outputs JOIN misses ON number = miss
            WHERE outputs.key = ? AND invocation = ? AND misses.key != ?";
        let original = original_of_runfile(path);
        for path in std::iter::once(path).chain(original.as_deref()) {
            // The output may be a directory that holds the input.
            let directories = path.rmatch_indices('/').map(|(slash, _)| &path[..slash]);
            for output in std::iter::once(path).chain(directories) {
                let parameters = params![path_key(sighting.instance, output), sighting.invocation, sighting.key()];
                if let Some(root) = self.row(query, parameters, |row| row.get(0))? {
                    return Ok(Some(root));
                }
            }
        }
        Ok(None)
    }
}

/// For `OUT/bin/TOOL.runfiles/WORKSPACE/REST`, the output `OUT/bin/REST` that it may stand for.
fn original_of_runfile(path: &str) -> Option<String> {
    let (tool, runfile) = path.split_once(".runfiles/")?;
    let (output_root, _) = tool.split_once("/bin/")?;
    let (_workspace, rest) = runfile.split_once('/')?;
    Some(format!("{output_root}/bin/{rest}"))
}
