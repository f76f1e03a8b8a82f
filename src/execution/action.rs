//! An Action and its Command, read from the cache and checked.

use super::Error;
use super::inputs::{Folder, MAX_DEPTH, MAX_NAME, MAX_PATH, Trees};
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

pub const NODE_PROPERTIES: [&str; 2] = ["mtime", "unix_mode"];
const MAX_MESSAGE: u64 = 16 * MIB;
/// Each queued execution keeps its own.
const MAX_PLATFORM: u64 = 16 * KIB;

/// Of all outputs together, each with the working directory in front.
const MAX_OUTPUT_PATHS: u64 = 32 * MIB;

/// All that is needed to run an action.
pub struct Plan {
    pub function: DigestFunction,
    pub platform: Platform,
    pub timeout: Option<Duration>,
    pub is_cacheable: bool,
    pub inputs: Arc<Folder>,
    pub command: reapi::Command,
    /// Like all paths here, it is relative to the input root and has no `.` or `..`.
    pub working_directory: String,
    pub outputs: Vec<Output>,
}

pub struct Output {
    /// As the Command has it, which is how the result must name it.
    pub declared: String,
    pub path: String,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Any,
    File,
    Folder,
}

async fn read<M: Message + Default>(cache: &Arc<Cache>, digest: Digest, what: &str) -> Result<M, Error> {
    if cache.sized(digest).size > MAX_MESSAGE {
        return Err(Error::Invalid(format!("the {what} {digest} is larger than {}", Size(MAX_MESSAGE))));
    }
    let (data, _memory) = cache.read_message(&digest).await.map_err(|error| Error::reading(digest, error))?;
    proto::decode(data).map_err(|error| Error::Invalid(format!("blob {digest} is not a valid {what}: {error}")))
}

pub async fn read_action(cache: &Arc<Cache>, digest: Digest) -> Result<reapi::Action, Error> {
    read(cache, digest, "Action").await
}

impl Plan {
    /// If blobs are missing, the error lists all that can be known to be.
    pub async fn load(trees: &Trees, function: DigestFunction, action: reapi::Action) -> Result<Self, Error> {
        let function = function.for_content();
        let command = Digest::required(Some(function), action.command_digest.as_ref(), "the Action's command_digest")?;
        let root = match action.input_root_digest.filter(|digest| *digest != reapi::Digest::default()) {
            Some(digest) => Digest::from_wire(Some(function), &digest)?,
            None if function.is_native() => Digest::of(DigestFunction::NativeTree, b""),
            None => Digest::of(function, b""),
        };
        if function.is_native() && !root.hash.is_native_tree() {
            return Err(Error::Invalid(format!("the input root {root} of a native action is not a git tree")));
        }
        let checked = read(&trees.cache, command, "Command").await.and_then(check_command);
        let ((command, working_directory, outputs), inputs) = match (checked, trees.load(root).await) {
            (Err(Error::Missing(first)), Err(Error::Missing(rest))) => {
                return Err(Error::Missing([first, rest].concat()));
            }
            (Err(Error::Missing(_)), Err(error)) => return Err(error),
            (checked, inputs) => (checked?, inputs?),
        };
        let platforms = [&action.platform, &command.platform].into_iter().flatten();
        let platform = platforms.into_iter().find(|platform| !platform.properties.is_empty());
        if platform.is_some_and(|platform| platform.encoded_len() as u64 > MAX_PLATFORM) {
            return Err(Error::Invalid(format!("the platform is larger than {}", Size(MAX_PLATFORM))));
        }
        let properties = platform.into_iter().flat_map(|platform| &platform.properties);
        let timeout = action.timeout.map(Duration::try_from).transpose();
        Ok(Self {
            function,
            platform: properties.map(|property| (&property.name, &property.value)).collect(),
            timeout: timeout
                .map_err(|_| Error::Invalid("the timeout is negative".into()))?
                .filter(|time| !time.is_zero()),
            is_cacheable: !action.do_not_cache,
            inputs,
            command,
            working_directory,
            outputs,
        })
    }

    /// The folders that must exist before the command starts.
    pub fn output_parents(&self) -> Vec<String> {
        let parents = self.outputs.iter().filter_map(|output| Some(output.path.rsplit_once('/')?.0));
        parents.collect::<BTreeSet<_>>().into_iter().map(String::from).collect()
    }
}

fn check_command(command: reapi::Command) -> Result<(reapi::Command, String, Vec<Output>), Error> {
    let wrong = |why: String| Err(Error::Invalid(why));
    if command.arguments.first().is_none_or(String::is_empty) {
        return wrong("the Command's arguments name no program".into());
    }
    if let Some(argument) = command.arguments.iter().find(|argument| argument.contains('\0')) {
        return wrong(format!("the argument {} holds a NUL", quote(argument)));
    }
    for reapi::command::EnvironmentVariable { name, value } in &command.environment_variables {
        if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
            return wrong(format!("the environment variable {} has no valid name, or holds a NUL", quote(name)));
        }
    }
    if let Some(name) = command.output_node_properties.iter().find(|name| !NODE_PROPERTIES.contains(&name.as_str())) {
        return wrong(format!("the node property {} is not supported; mtime and unix_mode are", quote(name)));
    }
    let working_directory = resolve("", &command.working_directory, "the working directory")?;
    let lists = match &command.output_paths[..] {
        [] => vec![(&command.output_files, Kind::File), (&command.output_directories, Kind::Folder)],
        _ => vec![(&command.output_paths, Kind::Any)],
    };
    let paths = lists.iter().flat_map(|(list, _)| list.iter());
    if paths.map(|path| (working_directory.len() + path.len()) as u64).sum::<u64>() > MAX_OUTPUT_PATHS {
        return wrong(format!("the paths of the outputs add up to more than {}", Size(MAX_OUTPUT_PATHS)));
    }
    let (mut outputs, mut seen) = (Vec::new(), HashSet::new());
    for (declared, kind) in lists.into_iter().flat_map(|(list, kind)| list.iter().map(move |path| (path, kind))) {
        if seen.insert(declared) {
            outputs.push(Output {
                path: resolve(&working_directory, declared, "the output")?,
                declared: declared.clone(),
                kind,
            });
        }
    }
    drop(seen);
    Ok((command, working_directory, outputs))
}

/// Where `path` leads from the folder `base`.
fn resolve(base: &str, path: &str, what: &str) -> Result<String, Error> {
    let wrong = |why: &str| Error::Invalid(format!("{what} {} {why}", quote(path)));
    if path.starts_with('/') {
        return Err(wrong("is absolute, and so leaves the input root"));
    }
    let mut names = Vec::new();
    for name in base.split('/').chain(path.split('/')) {
        match name {
            "" | "." => {}
            ".." => _ = names.pop().ok_or_else(|| wrong("leaves the input root"))?,
            _ if name.contains('\0') => return Err(wrong("holds a NUL")),
            _ if name.len() > MAX_NAME => return Err(wrong(&format!("has a name of over {MAX_NAME} bytes"))),
            _ => names.push(name),
        }
    }
    let resolved = names.join("/");
    if resolved.len() > MAX_PATH || names.len() > MAX_DEPTH {
        return Err(wrong(&format!("has over {MAX_PATH} bytes or {MAX_DEPTH} levels")));
    }
    Ok(resolved)
}
