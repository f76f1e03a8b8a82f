//! The blobs that say what to build: the key, its graph of repositories, and the dispatch list. They are a client's
//! words, so only what is checked here reaches an analyser.

use super::Error;
use crate::base::git::Id;
use crate::base::text::quote;
use hashbrown::HashSet;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The git directory of an analyser, relative to where it runs.
pub const GIT_DIRECTORY: &str = "sources.git";
/// The name, in a graph, of the repository that has the target.
pub const MAIN_REPOSITORY: &str = "0";
/// The limit on the name of a module, and of a target.
const MAX_NAME_BYTES: usize = 4096;
/// serde repeats a wrong text whole, and gRPC clients refuse messages of more than a few KiB.
const MAX_EXPLANATION_CHARS: usize = 500;

fn explain(error: &serde_json::Error) -> String {
    error.to_string().chars().take(MAX_EXPLANATION_CHARS).collect()
}

/// A target cache key as justbuild writes it. Its last two fields hold JSON again.
#[derive(Deserialize)]
struct KeyText {
    repo_key: String,
    target_name: String,
    effective_config: String,
}

/// Which target is wanted, in which configuration.
pub struct TargetKey {
    /// The hash of the blob that holds the [`RepositoryGraph`].
    pub graph_hash: String,
    pub module: String,
    pub name: String,
    /// A JSON object. It stays text, because its numbers must stay as they are written.
    pub configuration: String,
}

impl TargetKey {
    pub fn parse(blob: &[u8]) -> Result<Self, Error> {
        let malformed = |why: String| Error::MalformedKey(format!("the target cache key is malformed: {why}"));
        let bad_json = |error: serde_json::Error| malformed(explain(&error));
        let text: KeyText = serde_json::from_slice(blob).map_err(bad_json)?;
        let (module, name): (String, String) = serde_json::from_str(&text.target_name).map_err(bad_json)?;
        serde_json::from_str::<BTreeMap<String, IgnoredAny>>(&text.effective_config).map_err(bad_json)?;

        let is_unfit = |name: &str| name.contains('\0') || name.len() > MAX_NAME_BYTES;
        if is_unfit(&module) || is_unfit(&name) {
            return Err(malformed(format!("a name holds a NUL, or has over {MAX_NAME_BYTES} bytes")));
        }
        Ok(Self { graph_hash: text.repo_key, module, name, configuration: text.effective_config })
    }

    /// The target's name for people, in Bazel's form.
    pub fn label(&self) -> String {
        let module = if self.module == "." { "" } else { &self.module };
        format!("//{module}:{}", self.name)
    }
}

/// The repository of a target, and all that it depends on.
#[derive(Deserialize, Serialize)]
#[serde(transparent)]
pub struct RepositoryGraph {
    /// The repositories, whose names are numbers. [`MAIN_REPOSITORY`] is always among them.
    repositories: BTreeMap<String, Repository>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Repository {
    #[serde(default)]
    bindings: BTreeMap<String, String>,
    workspace_root: TreeRoot,
    target_root: TreeRoot,
    rule_root: TreeRoot,
    expression_root: TreeRoot,
    target_file_name: String,
    rule_file_name: String,
    expression_file_name: String,
}

/// A root that is fixed by its content. It is read as `[KIND, TREE]`, and written with our git directory as a third part.
#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "Vec<String>", into = "[String; 3]")]
struct TreeRoot {
    kind: String,
    tree: Id,
}

impl TryFrom<Vec<String>> for TreeRoot {
    type Error = String;

    fn try_from(parts: Vec<String>) -> Result<Self, String> {
        match &parts[..] {
            [kind, id] if kind == "git tree" || kind == "git tree ignore-special" => {
                Ok(Self { kind: kind.clone(), tree: id.parse()? })
            }
            _ => Err(format!("the root {} is not a git tree by its id alone", quote(&parts.join(" ")))),
        }
    }
}

impl From<TreeRoot> for [String; 3] {
    fn from(root: TreeRoot) -> Self {
        [root.kind, root.tree.to_string(), GIT_DIRECTORY.into()]
    }
}

/// The place of the file that defines a module's targets.
pub struct TargetsFile {
    pub tree: Id,
    pub path: String,
}

impl RepositoryGraph {
    pub fn parse(blob: &[u8]) -> Result<Self, Error> {
        let invalid = |why: String| Error::Invalid(format!("the repositories are not content-fixed: {why}"));
        let graph: Self = serde_json::from_slice(blob).map_err(|error| invalid(explain(&error)))?;
        if !graph.repositories.contains_key(MAIN_REPOSITORY) {
            return Err(invalid(format!("none is named \"{MAIN_REPOSITORY}\"")));
        }
        Ok(graph)
    }

    /// The trees of all roots, each once.
    pub fn roots(&self) -> Vec<Id> {
        let mut seen = HashSet::new();
        let mut trees = Vec::new();
        for repository in self.repositories.values() {
            let Repository { workspace_root, target_root, rule_root, expression_root, .. } = repository;
            for root in [workspace_root, target_root, rule_root, expression_root] {
                if seen.insert(root.tree) {
                    trees.push(root.tree);
                }
            }
        }
        trees
    }

    pub fn workspace_roots(&self) -> Vec<Id> {
        self.repositories.values().map(|repository| repository.workspace_root.tree).collect()
    }

    pub fn targets_file(&self, module: &str) -> TargetsFile {
        let main = &self.repositories[MAIN_REPOSITORY];
        TargetsFile { tree: main.target_root.tree, path: format!("./{module}/{}", main.target_file_name) }
    }

    /// The text of the repository configuration that an analyser takes.
    pub fn to_configuration(&self) -> String {
        serde_json::json!({ "repositories": self }).to_string()
    }
}

/// Checks that a dispatch list names only `allowed` addresses. Returns the list as an analyser takes it, unless it is empty.
pub fn check_dispatch(blob: &[u8], allowed: &[String]) -> Result<Option<String>, Error> {
    let list: Vec<(BTreeMap<String, String>, String)> = serde_json::from_slice(blob)
        .map_err(|error| Error::Invalid(format!("the dispatch list is malformed: {}", explain(&error))))?;
    for (_properties, address) in &list {
        if !allowed.contains(address) {
            return Err(Error::Unmet(format!(
                "the dispatch list names {}, which is not in the setting just.dispatch_to",
                quote(address)
            )));
        }
    }
    if list.is_empty() {
        return Ok(None);
    }
    Ok(Some(serde_json::json!(list).to_string()))
}
