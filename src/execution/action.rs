//! An Action and its Command, read from the cache and checked.

use super::error::Error;
use super::inputs::{InputDirectory, InputTrees, MAX_DEPTH, MAX_NAME_BYTES, MAX_PATH_BYTES};
use super::platform::Platform;
use crate::base::size::{KIB, MIB, Size};
use crate::base::text::quote;
use crate::cache::{Cache, Digest, DigestFunction};
use crate::proto::{self, reapi};
use hashbrown::HashSet;
use prost::Message;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// The node properties that a Command may ask for.
pub const NODE_PROPERTIES: [&str; 2] = ["mtime", "unix_mode"];
/// The limit on an Action, and on a Command.
const MAX_MESSAGE_BYTES: u64 = 16 * MIB;
/// The limit on a platform, of which each queued execution keeps its own.
const MAX_PLATFORM_BYTES: u64 = 16 * KIB;
/// The limit on the paths of all outputs together, each with the working directory in front.
const MAX_OUTPUT_PATHS_BYTES: u64 = 32 * MIB;

/// All that is needed to run an action.
pub struct ActionPlan {
    pub function: DigestFunction,
    pub platform: Platform,
    /// `None` if the action names no timeout.
    pub timeout: Option<Duration>,
    pub is_cacheable: bool,
    pub inputs: Arc<InputDirectory>,
    pub command: reapi::Command,
    /// Where the command starts. This is relative to the input root, and has no `.` or `..`.
    pub working_directory: String,
    pub outputs: Vec<DeclaredOutput>,
}

pub struct DeclaredOutput {
    /// The path as the Command has it, which is how the result must name it.
    pub declared_path: String,
    /// The path relative to the input root, with no `.` or `..`.
    pub path: String,
    pub kind: OutputKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OutputKind {
    Any,
    File,
    Directory,
}

/// A Command that has been checked, with its paths resolved.
struct CheckedCommand {
    command: reapi::Command,
    working_directory: String,
    outputs: Vec<DeclaredOutput>,
}

/// Reads and decodes a blob. `type_name` names the message in errors.
async fn read_message<M: Message + Default>(cache: &Arc<Cache>, digest: Digest, type_name: &str) -> Result<M, Error> {
    if cache.sized(digest).size > MAX_MESSAGE_BYTES {
        return Err(Error::Invalid(format!("the {type_name} {digest} is larger than {}", Size(MAX_MESSAGE_BYTES))));
    }
    let (data, _memory) = cache.read_message(&digest).await.map_err(|error| Error::reading(digest, error))?;
    proto::decode(data).map_err(|error| Error::Invalid(format!("blob {digest} is not a valid {type_name}: {error}")))
}

pub async fn read_action(cache: &Arc<Cache>, digest: Digest) -> Result<reapi::Action, Error> {
    read_message(cache, digest, "Action").await
}

impl ActionPlan {
    /// Reads and checks all that `action` names. If blobs are missing, the error lists all that can be known to be.
    pub async fn load(trees: &InputTrees, function: DigestFunction, action: reapi::Action) -> Result<Self, Error> {
        let function = function.for_content();
        let command_digest =
            Digest::required(Some(function), action.command_digest.as_ref(), "the Action's command_digest")?;
        let root_digest = input_root(&action, function)?;

        let checked = read_message(&trees.cache, command_digest, "Command").await.and_then(check_command);
        let inputs = trees.load(root_digest).await;
        let (checked, inputs) = match (checked, inputs) {
            (Ok(checked), Ok(inputs)) => (checked, inputs),
            (Err(Error::Missing(command)), Err(Error::Missing(inputs))) => {
                return Err(Error::Missing([command, inputs].concat()));
            }
            // A wrong tree is told first, since uploading the Command would not help.
            (Ok(_) | Err(Error::Missing(_)), Err(error)) => return Err(error),
            (Err(error), _) => return Err(error),
        };

        Ok(Self {
            function,
            platform: platform_of(&action, &checked.command)?,
            timeout: timeout_of(&action)?,
            is_cacheable: !action.do_not_cache,
            inputs,
            command: checked.command,
            working_directory: checked.working_directory,
            outputs: checked.outputs,
        })
    }

    /// The directories that must exist before the command starts.
    pub fn output_parents(&self) -> Vec<String> {
        let mut parents = BTreeSet::new();
        for output in &self.outputs {
            if let Some((parent, _name)) = output.path.rsplit_once('/') {
                parents.insert(parent);
            }
        }
        parents.into_iter().map(String::from).collect()
    }
}

/// The digest of the action's input tree, which is the empty tree if it names none.
fn input_root(action: &reapi::Action, function: DigestFunction) -> Result<Digest, Error> {
    let root = match &action.input_root_digest {
        Some(digest) if *digest != reapi::Digest::default() => Digest::from_wire(Some(function), digest)?,
        _ if function.is_native() => Digest::of(DigestFunction::NativeTree, b""),
        _ => Digest::of(function, b""),
    };
    if function.is_native() && !root.hash.is_native_tree() {
        return Err(Error::Invalid(format!("the input root {root} of a native action is not a git tree")));
    }
    Ok(root)
}

/// The Action's platform, or else the Command's, where older clients put it.
fn platform_of(action: &reapi::Action, command: &reapi::Command) -> Result<Platform, Error> {
    let mut platforms = action.platform.iter().chain(&command.platform);
    let Some(platform) = platforms.find(|platform| !platform.properties.is_empty()) else {
        return Ok(Platform::default());
    };
    if platform.encoded_len() as u64 > MAX_PLATFORM_BYTES {
        return Err(Error::Invalid(format!("the platform is larger than {}", Size(MAX_PLATFORM_BYTES))));
    }
    Ok(platform.properties.iter().map(|property| (&property.name, &property.value)).collect())
}

/// The action's timeout. Zero means the same as none.
fn timeout_of(action: &reapi::Action) -> Result<Option<Duration>, Error> {
    let Some(timeout) = action.timeout else { return Ok(None) };
    let timeout = Duration::try_from(timeout).map_err(|_| Error::Invalid("the timeout is negative".into()))?;
    Ok((!timeout.is_zero()).then_some(timeout))
}

fn check_command(command: reapi::Command) -> Result<CheckedCommand, Error> {
    let invalid = |why: String| Err(Error::Invalid(why));
    if command.arguments.first().is_none_or(String::is_empty) {
        return invalid("the Command's arguments name no program".into());
    }
    if let Some(argument) = command.arguments.iter().find(|argument| argument.contains('\0')) {
        return invalid(format!("the argument {} holds a NUL", quote(argument)));
    }
    for reapi::command::EnvironmentVariable { name, value } in &command.environment_variables {
        if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
            return invalid(format!("the environment variable {} has no valid name, or holds a NUL", quote(name)));
        }
    }
    if let Some(name) = command.output_node_properties.iter().find(|name| !NODE_PROPERTIES.contains(&name.as_str())) {
        return invalid(format!("the node property {} is not supported; mtime and unix_mode are", quote(name)));
    }
    let working_directory = resolve_path("", &command.working_directory, "the working directory")?;
    let outputs = declared_outputs(&command, &working_directory)?;
    Ok(CheckedCommand { command, working_directory, outputs })
}

/// The command's outputs, each once.
fn declared_outputs(command: &reapi::Command, working_directory: &str) -> Result<Vec<DeclaredOutput>, Error> {
    // `output_paths` replaces the two older lists.
    let lists = if command.output_paths.is_empty() {
        vec![(&command.output_files, OutputKind::File), (&command.output_directories, OutputKind::Directory)]
    } else {
        vec![(&command.output_paths, OutputKind::Any)]
    };
    let paths = lists.iter().flat_map(|(paths, _kind)| paths.iter());
    let total_bytes: u64 = paths.map(|path| (working_directory.len() + path.len()) as u64).sum();
    if total_bytes > MAX_OUTPUT_PATHS_BYTES {
        let limit = Size(MAX_OUTPUT_PATHS_BYTES);
        return Err(Error::Invalid(format!("the paths of the outputs add up to more than {limit}")));
    }

    let mut outputs = Vec::new();
    let mut seen = HashSet::new();
    for (paths, kind) in lists {
        for declared_path in paths {
            if seen.insert(declared_path) {
                let path = resolve_path(working_directory, declared_path, "the output")?;
                outputs.push(DeclaredOutput { declared_path: declared_path.clone(), path, kind });
            }
        }
    }
    Ok(outputs)
}

/// Where `path` leads from the directory `base`, relative to the input root. `what` names the path in errors.
fn resolve_path(base: &str, path: &str, what: &str) -> Result<String, Error> {
    let invalid = |why: &str| Err(Error::Invalid(format!("{what} {} {why}", quote(path))));
    if path.starts_with('/') {
        return invalid("is absolute, and so leaves the input root");
    }
    let mut names = Vec::new();
    for name in base.split('/').chain(path.split('/')) {
        match name {
            "" | "." => {}
            ".." => {
                if names.pop().is_none() {
                    return invalid("leaves the input root");
                }
            }
            _ if name.contains('\0') => return invalid("holds a NUL"),
            _ if name.len() > MAX_NAME_BYTES => return invalid(&format!("has a name of over {MAX_NAME_BYTES} bytes")),
            _ => names.push(name),
        }
    }
    let resolved = names.join("/");
    if resolved.len() > MAX_PATH_BYTES || names.len() > MAX_DEPTH {
        return invalid(&format!("has over {MAX_PATH_BYTES} bytes or {MAX_DEPTH} levels"));
    }
    Ok(resolved)
}
