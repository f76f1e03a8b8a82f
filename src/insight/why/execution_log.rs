//! Bazel's compact execution log, which tells the inputs of actions that ran on the client.

use super::Cause;
use super::description::Description;
use super::inputs::{Fingerprint, Node, fingerprint};
use super::judging::{Sighting, Verdict};
use super::notes::{Key, Notes, State, key};
use crate::base::size::{GIB, MIB};
use crate::history::label;
use crate::proto::decode_nested;
use crate::proto::execution_log::ExecLogEntry;
use crate::proto::execution_log::exec_log_entry::{File, Spawn, Type, output};
use hashbrown::HashMap;
use rusqlite::params;
use std::io::{BufReader, Read};

/// What lies beyond these is passed over.
const LONGEST_LOG: u64 = 2 * GIB;
const LARGEST_ENTRY: u64 = 64 * MIB;
const MOST_ENTRIES: usize = 2_000_000;
const MOST_PATH_BYTES: usize = 256 << 20;
const LONGEST_PATH: usize = 4096;
/// Of all sets together. Naming an entry takes a byte or two, and stands for its whole path.
const MOST_MEMBER_BYTES: usize = 4_000_000_000;
/// What a member of a set takes besides its path.
const MEMBER_BYTES: usize = 48;

/// An entry that later ones can name.
enum Named {
    File(String, Fingerprint),
    /// With its path, if it has one.
    Node(String, Key),
}

impl Named {
    fn path(&self) -> &str {
        let (Self::File(path, _) | Self::Node(path, _)) = self;
        path
    }
}

struct Reading<'a> {
    notes: Notes<'a>,
    /// The instance, the invocation and the time.
    base: Sighting<'a>,
    named: HashMap<u32, Named>,
    path_bytes: usize,
    member_bytes: usize,
}

fn next_entry(log: &mut impl Read) -> Option<ExecLogEntry> {
    let (mut length, mut byte) = (0, [0x80]);
    for shift in (0..35).step_by(7) {
        if byte[0] & 0x80 != 0 {
            log.read_exact(&mut byte).ok()?;
            length |= u64::from(byte[0] & 0x7f) << shift;
        }
    }
    let mut entry = Vec::new();
    let read = log.take(Some(length).filter(|&length| length <= LARGEST_ENTRY)?).read_to_end(&mut entry);
    read.ok().filter(|&read| read as u64 == length)?;
    Some(decode_nested(entry.into()).unwrap_or_default())
}

fn file(file: File) -> (String, Fingerprint) {
    (file.path, fingerprint("f", &file.digest.unwrap_or_default().hash))
}

/// Takes as much as is sound.
pub fn read(notes: Notes<'_>, base: Sighting<'_>, log: &[u8]) -> rusqlite::Result<()> {
    let Ok(decoder) = zstd::Decoder::with_buffer(log) else { return Ok(()) };
    let (mut log, mut reading) = (
        BufReader::new(decoder.take(LONGEST_LOG)),
        Reading { notes, base, named: HashMap::new(), path_bytes: 0, member_bytes: 0 },
    );
    for ExecLogEntry { id, r#type } in std::iter::from_fn(|| next_entry(&mut log)).take(MOST_ENTRIES) {
        let named = r#type.map(|entry| reading.take(entry)).transpose()?.flatten();
        if let Some(named) = named.filter(|named| named.path().len() <= LONGEST_PATH) {
            reading.path_bytes += named.path().len();
            reading.named.insert(id, named);
        }
        if reading.path_bytes > MOST_PATH_BYTES || reading.member_bytes > MOST_MEMBER_BYTES {
            break;
        }
    }
    Ok(())
}

impl Reading<'_> {
    fn take(&mut self, entry: Type) -> rusqlite::Result<Option<Named>> {
        let mut node = Node::default();
        let path = match entry {
            Type::File(it) => return Ok(Some(file(it)).map(|(path, content)| Named::File(path, content))),
            Type::UnresolvedSymlink(it) => return Ok(Some(Named::File(it.path, fingerprint("l", &it.target_path)))),
            Type::Spawn(spawn) => return self.spawn(&spawn).map(|()| None),
            Type::SymlinkAction(it) => {
                // Whatever made the target has as good as made the link.
                let [link, target] =
                    [it.output_path, it.input_path].map(|path| key([self.base.instance, &path].map(str::as_bytes)));
                self.notes
                    .run("REPLACE INTO outputs SELECT ?, day, miss FROM outputs WHERE key = ?", [link, target])?;
                return Ok(None);
            }
            Type::Directory(it) => {
                let files = Node { files: it.files.into_iter().map(file).collect(), children: Vec::new() };
                node.children.push((format!("{}/", it.path), self.add(&files)?));
                it.path
            }
            Type::InputSet(it) => self.include(&mut node, it.transitive_set_ids.into_iter().chain(it.input_ids)),
            Type::SymlinkEntrySet(it) => {
                self.include(&mut node, it.transitive_set_ids.into_iter().chain(it.direct_entries.into_values()))
            }
            Type::RunfilesTree(it) => {
                node.files.extend(
                    it.repo_mapping_manifest.map(|manifest| (format!("{}/_repo_mapping", it.path), file(manifest).1)),
                );
                self.include(&mut node, [it.input_set_id, it.symlinks_id, it.root_symlinks_id].into_iter())
            }
        };
        Ok(Some(Named::Node(path, self.add(&node)?)))
    }

    /// Returns the path of a set, which has none.
    fn include(&mut self, node: &mut Node, ids: impl Iterator<Item = u32>) -> String {
        let limit = self.member_bytes + MOST_PATH_BYTES;
        for named in ids.filter_map(|id| self.named.get(&id)) {
            self.member_bytes += MEMBER_BYTES + named.path().len();
            match named {
                _ if self.member_bytes > limit => break,
                Named::File(path, content) => node.files.push((path.clone(), *content)),
                Named::Node(_, child) => node.children.push((String::new(), *child)),
            }
        }
        String::new()
    }

    fn add(&self, node: &Node) -> rusqlite::Result<Key> {
        self.notes.add_node(key([&crate::storage::log::encode(node)[..]]), node)
    }

    fn spawn(&self, spawn: &Spawn) -> rusqlite::Result<()> {
        let outputs = spawn.outputs.iter().filter_map(|output| match output.r#type.as_ref()? {
            output::Type::InvalidOutputPath(path) => Some(path.clone()),
            output::Type::OutputId(id) => self.named.get(id).map(|named| named.path().into()),
        });
        let (notes, description) = (self.notes, Description::of_spawn(spawn, outputs.collect()));
        let digest = spawn.digest.clone().unwrap_or_default();
        let (hash, target, mnemonic) =
            (const_hex::decode(&digest.hash).unwrap_or_default(), label(&spawn.target_label), label(&spawn.mnemonic));
        let it =
            Sighting { target: &target, mnemonic: &mnemonic, hash: &hash, size: digest.size_bytes as u64, ..self.base };
        if !spawn.remote_cacheable && !spawn.cache_hit {
            let verdict = Verdict::new(
                Cause::Uncacheable,
                "Bazel does not cache it remotely, as for the tags no-cache, no-remote and local",
            );
            let id = if hash.is_empty() {
                key([&target, &mnemonic, description.first_output()].map(str::as_bytes))
            } else {
                it.key()
            };
            return notes.made(it.instance, notes.add_miss(&it, id, verdict)?, &description);
        } else if hash.is_empty() {
            return Ok(());
        }
        let inputs = match self.named.get(&spawn.input_set_id) {
            Some(Named::Node(_, inputs)) => *inputs,
            _ => self.add(&Node::default())?,
        };
        notes.add(it.key(), &description, None)?;
        notes.run("UPDATE actions SET logged = ? WHERE key = ?", params![inputs, it.key()])?;
        match notes.known(it.key())? {
            Some(known) if spawn.runner == "remote cache hit" => notes.hit(&it, &known),
            Some(known) if !notes.reconsider(&it)? => {
                notes.ran(&it, &known, if spawn.exit_code == 0 { State::Unstored } else { State::Failed }, false)
            }
            _ => Ok(()),
        }
    }
}
