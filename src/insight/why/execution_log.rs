//! Bazel's compact execution log, which tells the inputs of actions that ran on the client.
//!
//! The log is a zstd stream of entries, each after its length. Files, directories and sets have an id, by which later
//! entries name them.

use super::description::Description;
use super::inputs::{ChildNode, InputFile, Node};
use super::key::{Key, fingerprint, key};
use super::notes::{Notes, ResultState};
use super::sighting::Sighting;
use super::verdict::{Cause, Verdict};
use crate::base::size::{GIB, MIB};
use crate::history::label;
use crate::proto::decode_nested;
use crate::proto::execution_log::ExecLogEntry;
use crate::proto::execution_log::exec_log_entry::{Directory, File, RunfilesTree, Spawn, Type, output};
use crate::storage::log::encode;
use hashbrown::HashMap;
use std::collections::BTreeSet;
use std::io::{BufReader, Read};

// What lies beyond any of these limits is passed over.
const MAX_LOG_BYTES: u64 = 2 * GIB;
const MAX_ENTRY_BYTES: u64 = 64 * MIB;
const MAX_ENTRIES: usize = 2_000_000;
const MAX_PATH_BYTES: usize = 4096;
/// The limit on the paths of all entries together, which are held in memory.
const MAX_TOTAL_PATH_BYTES: usize = 256 << 20;
/// The limit on the members of one set. Naming an entry takes a byte or two, and stands for its whole path.
const MAX_SET_BYTES: usize = 256 << 20;
/// The limit on the members of all sets together.
const MAX_TOTAL_SET_BYTES: usize = 4_000_000_000;

/// What a member of a set counts besides its path.
const MEMBER_OVERHEAD_BYTES: usize = 48;
const MAX_VARINT_BYTES: u32 = 5;

/// An entry that later ones can name.
enum Input {
    File(InputFile),
    /// A directory, or a set, whose path is empty.
    Node {
        path: String,
        key: Key,
    },
}

impl Input {
    fn path(&self) -> &str {
        match self {
            Self::File(file) => &file.path,
            Self::Node { path, .. } => path,
        }
    }
}

struct LogReader<'a> {
    notes: Notes<'a>,
    /// The instance, the invocation and the time of all that the log tells.
    base: Sighting<'a>,
    /// The entries so far, by their ids.
    inputs: HashMap<u32, Input>,
    total_path_bytes: usize,
    total_set_bytes: usize,
}

/// Notes what a compressed log tells, as far as it is sound.
pub fn read(notes: Notes<'_>, base: Sighting<'_>, compressed: &[u8]) -> rusqlite::Result<()> {
    let Ok(decoder) = zstd::Decoder::with_buffer(compressed) else { return Ok(()) };
    let mut log = BufReader::new(decoder.take(MAX_LOG_BYTES));
    let mut reader = LogReader { notes, base, inputs: HashMap::new(), total_path_bytes: 0, total_set_bytes: 0 };
    for _ in 0..MAX_ENTRIES {
        let Some(ExecLogEntry { id, r#type: entry }) = next_entry(&mut log) else { break };
        if let Some(entry) = entry
            && let Some(input) = reader.note_entry(entry)?
            && input.path().len() <= MAX_PATH_BYTES
        {
            reader.total_path_bytes += input.path().len();
            reader.inputs.insert(id, input);
        }
        if reader.total_path_bytes > MAX_TOTAL_PATH_BYTES || reader.total_set_bytes > MAX_TOTAL_SET_BYTES {
            break;
        }
    }
    Ok(())
}

/// `None` at the end of the log, or where it is cut off. An entry that cannot be decoded comes back empty.
fn next_entry(log: &mut impl Read) -> Option<ExecLogEntry> {
    let length = read_varint(log)?;
    if length > MAX_ENTRY_BYTES {
        return None;
    }
    let mut encoded = Vec::new();
    log.take(length).read_to_end(&mut encoded).ok()?;
    if (encoded.len() as u64) < length {
        return None;
    }
    Some(decode_nested(encoded.into()).unwrap_or_default())
}

fn read_varint(log: &mut impl Read) -> Option<u64> {
    let mut number = 0;
    for index in 0..MAX_VARINT_BYTES {
        let mut byte = [0];
        log.read_exact(&mut byte).ok()?;
        number |= u64::from(byte[0] & 0x7f) << (7 * index);
        let is_last = byte[0] & 0x80 == 0;
        if is_last {
            break;
        }
    }
    Some(number)
}

fn input_file(file: File) -> InputFile {
    InputFile { path: file.path, content: fingerprint("f", &file.digest.unwrap_or_default().hash) }
}

impl LogReader<'_> {
    /// Notes one entry, and returns it if later ones can name it.
    fn note_entry(&mut self, entry: Type) -> rusqlite::Result<Option<Input>> {
        let input = match entry {
            Type::File(file) => Input::File(input_file(file)),
            Type::UnresolvedSymlink(link) => {
                Input::File(InputFile { path: link.path, content: fingerprint("l", &link.target_path) })
            }
            Type::Directory(directory) => self.add_directory(directory)?,
            Type::InputSet(set) => {
                self.add_set(Node::default(), set.transitive_set_ids.into_iter().chain(set.input_ids))?
            }
            Type::SymlinkEntrySet(set) => {
                let members = set.transitive_set_ids.into_iter().chain(set.direct_entries.into_values());
                self.add_set(Node::default(), members)?
            }
            Type::RunfilesTree(tree) => self.add_runfiles(tree)?,
            Type::Spawn(spawn) => {
                self.note_spawn(&spawn)?;
                return Ok(None);
            }
            Type::SymlinkAction(action) => {
                self.notes.note_link(self.base.instance, &action.output_path, &action.input_path)?;
                return Ok(None);
            }
        };
        Ok(Some(input))
    }

    /// Adds a node under the hash of its content, and returns that key.
    fn add_node(&self, node: &Node) -> rusqlite::Result<Key> {
        let key = key([&encode(node)[..]]);
        self.notes.add_node(key, node)?;
        Ok(key)
    }

    /// The files get a node of their own, which directories of the same content share whatever their paths.
    fn add_directory(&self, directory: Directory) -> rusqlite::Result<Input> {
        let files = Node { files: directory.files.into_iter().map(input_file).collect(), children: Vec::new() };
        let child = ChildNode { prefix: format!("{}/", directory.path), key: self.add_node(&files)? };
        let key = self.add_node(&Node { files: Vec::new(), children: vec![child] })?;
        Ok(Input::Node { path: directory.path, key })
    }

    fn add_runfiles(&mut self, tree: RunfilesTree) -> rusqlite::Result<Input> {
        let mut node = Node::default();
        if let Some(manifest) = tree.repo_mapping_manifest {
            node.files.push(InputFile { path: format!("{}/_repo_mapping", tree.path), ..input_file(manifest) });
        }
        self.add_set(node, [tree.input_set_id, tree.symlinks_id, tree.root_symlinks_id])
    }

    /// Adds a node with what `node` holds already, and the entries that `member_ids` name.
    fn add_set(&mut self, mut node: Node, member_ids: impl IntoIterator<Item = u32>) -> rusqlite::Result<Input> {
        let mut set_bytes = 0;
        for id in member_ids {
            let Some(member) = self.inputs.get(&id) else { continue };
            set_bytes += MEMBER_OVERHEAD_BYTES + member.path().len();
            if set_bytes > MAX_SET_BYTES {
                break;
            }
            match member {
                Input::File(file) => node.files.push(file.clone()),
                Input::Node { key, .. } => node.children.push(ChildNode { prefix: String::new(), key: *key }),
            }
        }
        self.total_set_bytes += set_bytes;
        Ok(Input::Node { path: String::new(), key: self.add_node(&node)? })
    }

    fn output_paths(&self, spawn: &Spawn) -> BTreeSet<String> {
        let path = |output: &output::Type| match output {
            output::Type::InvalidOutputPath(path) => Some(path.clone()),
            output::Type::OutputId(id) => self.inputs.get(id).map(|input| input.path().into()),
        };
        spawn.outputs.iter().filter_map(|output| path(output.r#type.as_ref()?)).collect()
    }

    fn note_spawn(&self, spawn: &Spawn) -> rusqlite::Result<()> {
        let description = Description::of_spawn(spawn, self.output_paths(spawn));
        let digest = spawn.digest.clone().unwrap_or_default();
        let sighting = Sighting {
            target: &label(&spawn.target_label),
            mnemonic: &label(&spawn.mnemonic),
            hash: &const_hex::decode(&digest.hash).unwrap_or_default(),
            size: digest.size_bytes as u64,
            ..self.base
        };
        if !spawn.remote_cacheable && !spawn.cache_hit {
            return self.note_uncacheable(&sighting, &description);
        }
        if sighting.hash.is_empty() {
            return Ok(());
        }

        let inputs_root = match self.inputs.get(&spawn.input_set_id) {
            Some(Input::Node { key, .. }) => *key,
            _ => self.add_node(&Node::default())?,
        };
        let action_key = sighting.key();
        self.notes.add_action(action_key, &description, None)?;
        self.notes.set_logged_inputs(action_key, inputs_root)?;
        let Some(action) = self.notes.action(action_key)? else { return Ok(()) };
        if spawn.runner == "remote cache hit" {
            return self.notes.note_hit(&sighting, &action);
        }
        let state = if spawn.exit_code == 0 { ResultState::Unstored } else { ResultState::Failed };
        self.notes.note_logged_run(&sighting, &action, state)
    }

    /// Notes a miss for an action that Bazel does not look up at all.
    fn note_uncacheable(&self, sighting: &Sighting<'_>, description: &Description) -> rusqlite::Result<()> {
        let reason = "Bazel does not cache it remotely, as for the tags no-cache, no-remote and local";
        let action_key = if sighting.hash.is_empty() {
            key([sighting.target, sighting.mnemonic, description.first_output()].map(str::as_bytes))
        } else {
            sighting.key()
        };
        let miss = self.notes.add_miss(sighting, action_key, Verdict::new(Cause::Uncacheable, reason))?;
        self.notes.note_outputs(sighting.instance, miss, description)
    }
}
