//! Actions and their input trees.

use super::{Blob, Function, Message, noise, re};
use bazel_remote_apis::google::protobuf::Duration;
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq)]
pub enum Node {
    File { data: Vec<u8>, executable: bool, properties: Option<re::NodeProperties> },
    Link(String),
    Folder,
}

pub fn file(data: impl Into<Vec<u8>>) -> Node {
    Node::File { data: data.into(), executable: false, properties: None }
}

pub fn program(data: impl Into<Vec<u8>>) -> Node {
    Node::File { data: data.into(), executable: true, properties: None }
}

pub fn link(target: impl ToString) -> Node {
    Node::Link(target.to_string())
}

/// By path. A folder needs an entry only if it is empty.
pub type Files = BTreeMap<String, Node>;

pub fn files<'a>(entries: impl IntoIterator<Item = (&'a str, Node)>) -> Files {
    entries.into_iter().map(|(path, node)| (path.to_owned(), node)).collect()
}

/// Adds the tree's blobs, the root's last.
fn encode_tree(tree: &Files, function: Function, blobs: &mut Vec<Blob>) -> Option<re::Digest> {
    let (mut directory, mut folders) = (re::Directory::default(), BTreeMap::<&str, Files>::new());
    for (path, node) in tree {
        let name = path.clone();
        match (path.split_once('/'), node.clone()) {
            (Some((folder, rest)), node) => drop(folders.entry(folder).or_default().insert(rest.into(), node)),
            (None, Node::Folder) => _ = folders.entry(path).or_default(),
            (None, Node::Link(target)) => {
                directory.symlinks.push(re::SymlinkNode { name, target, node_properties: None });
            }
            (None, Node::File { data, executable: is_executable, properties: node_properties }) => {
                let digest = add(blobs, function, data);
                directory.files.push(re::FileNode { name, digest, is_executable, node_properties });
            }
        }
    }
    for (name, tree) in folders {
        directory
            .directories
            .push(re::DirectoryNode { name: name.into(), digest: encode_tree(&tree, function, blobs) });
    }
    add(blobs, function, directory.encode_to_vec())
}

fn add(blobs: &mut Vec<Blob>, function: Function, data: Vec<u8>) -> Option<re::Digest> {
    blobs.push(Blob::hashed(function, data));
    blobs.last().map(|blob| blob.digest.clone())
}

pub fn platform(properties: &[(&str, &str)]) -> Option<re::Platform> {
    let property = |&(name, value): &(&str, &str)| re::platform::Property { name: name.into(), value: value.into() };
    Some(re::Platform { properties: properties.iter().map(property).collect() })
}

pub fn strings(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| word.to_string()).collect()
}

/// All that goes into an Execute call. Each new one is salted, and so differs from all others.
#[derive(Clone)]
pub struct Job {
    pub command: re::Command,
    /// Digests that are left unset are filled in.
    pub action: re::Action,
    pub request: re::ExecuteRequest,
    pub inputs: Files,
    /// Stored along with the rest.
    pub extra: Vec<Blob>,
    pub function: Function,
}

pub fn sh(script: impl AsRef<str>) -> Job {
    Job::new(&["/bin/sh", "-ec", script.as_ref()])
}

impl Job {
    pub fn new(arguments: &[&str]) -> Self {
        Self {
            command: re::Command { arguments: strings(arguments), ..Default::default() },
            action: re::Action { salt: noise(8), ..Default::default() },
            request: Default::default(),
            inputs: Files::new(),
            extra: Vec::new(),
            function: Function::Sha256,
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn inputs<'a>(self, entries: impl IntoIterator<Item = (&'a str, Node)>) -> Self {
        self.with(|job| job.inputs = files(entries))
    }

    /// An input tree that [`Files`] cannot describe. The root comes last.
    pub fn raw_inputs(self, blobs: Vec<Blob>) -> Self {
        self.with(|job| (job.action.input_root_digest, job.extra) = (blobs.last().map(|it| it.digest.clone()), blobs))
    }

    pub fn outputs(self, paths: &[&str]) -> Self {
        self.with(|job| job.command.output_paths = strings(paths))
    }

    /// The fields of version 2.0.
    #[allow(deprecated)]
    pub fn typed_outputs(self, files: &[&str], folders: &[&str]) -> Self {
        self.with(|job| (job.command.output_files, job.command.output_directories) = (strings(files), strings(folders)))
    }

    pub fn inside(self, folder: &str) -> Self {
        self.with(|job| job.command.working_directory = folder.into())
    }

    pub fn env(self, name: &str, value: &str) -> Self {
        let variable = re::command::EnvironmentVariable { name: name.into(), value: value.into() };
        self.with(|job| job.command.environment_variables.push(variable))
    }

    pub fn timeout(self, seconds: i64, nanos: i32) -> Self {
        self.with(|job| job.action.timeout = Some(Duration { seconds, nanos }))
    }

    pub fn on(self, properties: &[(&str, &str)]) -> Self {
        self.with(|job| job.action.platform = platform(properties))
    }

    pub fn priority(self, priority: i32) -> Self {
        self.with(|job| job.request.execution_policy = Some(re::ExecutionPolicy { priority }))
    }

    pub fn hashed(self, function: Function) -> Self {
        self.with(|job| (job.function, job.request.digest_function) = (function, function as i32))
    }

    /// Ends with the input root, the Command and the Action.
    pub fn blobs(&self) -> Vec<Blob> {
        let (mut blobs, mut action) = (self.extra.clone(), self.action.clone());
        let root = encode_tree(&self.inputs, self.function, &mut blobs);
        let command = add(&mut blobs, self.function, self.command.encode_to_vec());
        action.input_root_digest = action.input_root_digest.or(root);
        action.command_digest = action.command_digest.or(command);
        add(&mut blobs, self.function, action.encode_to_vec());
        blobs
    }

    /// The Action.
    pub fn blob(&self) -> Blob {
        self.blobs().pop().unwrap()
    }
}
