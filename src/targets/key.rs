//! The blobs that say what to build: the key, its graph of repositories, and the dispatch list. They are a client's
//! words, so only what is checked here reaches an analyser.

use super::Error;
use crate::base::git::Id;
use crate::base::text::quote;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Deserialize)]
struct KeyText {
    repo_key: String,
    target_name: String,
    effective_config: String,
}

pub struct TargetKey {
    pub graph_hash: String,
    pub module: String,
    pub name: String,
    /// JSON, whose numbers must stay as they are written.
    pub configuration: String,
}

/// serde repeats a wrong text whole, and gRPC clients refuse messages of more than a few KiB.
fn explain(error: &serde_json::Error) -> String {
    error.to_string().chars().take(500).collect()
}

impl TargetKey {
    pub fn parse(blob: &[u8]) -> Result<Self, Error> {
        let wrong = |why: String| Error::MalformedKey(format!("the target cache key is malformed: {why}"));
        let json = |error: serde_json::Error| wrong(explain(&error));
        let KeyText { repo_key, target_name, effective_config } = serde_json::from_slice(blob).map_err(json)?;
        let (module, name): (String, String) = serde_json::from_str(&target_name).map_err(json)?;
        serde_json::from_str::<BTreeMap<String, serde::de::IgnoredAny>>(&effective_config).map_err(json)?;
        if [&module, &name].iter().any(|text| text.contains('\0') || text.len() > 4096) {
            return Err(wrong("a name holds a NUL, or has over 4096 bytes".into()));
        }
        Ok(Self { graph_hash: repo_key, module, name, configuration: effective_config })
    }

    /// For people.
    pub fn label(&self) -> String {
        format!("//{}:{}", if self.module == "." { "" } else { &self.module }, self.name)
    }
}

/// By number. The target is in "0".
#[derive(Deserialize, Serialize)]
pub struct Graph(BTreeMap<String, Repository>);

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Repository {
    #[serde(default)]
    bindings: BTreeMap<String, String>,
    workspace_root: Root,
    target_root: Root,
    rule_root: Root,
    expression_root: Root,
    target_file_name: String,
    rule_file_name: String,
    expression_file_name: String,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "Vec<String>", into = "[String; 3]")]
struct Root {
    kind: String,
    tree: Id,
}

/// The git folder of an analyser, relative to where it runs.
pub const GIT_FOLDER: &str = "sources.git";

impl TryFrom<Vec<String>> for Root {
    type Error = String;

    fn try_from(parts: Vec<String>) -> Result<Self, String> {
        match &parts[..] {
            [kind, id] if ["git tree", "git tree ignore-special"].contains(&kind.as_str()) => {
                Ok(Self { kind: kind.clone(), tree: id.parse()? })
            }
            _ => Err(format!("the root {} is not a git tree by its id alone", quote(&parts.join(" ")))),
        }
    }
}

impl From<Root> for [String; 3] {
    fn from(root: Root) -> Self {
        [root.kind, root.tree.to_string(), GIT_FOLDER.into()]
    }
}

impl Graph {
    pub fn parse(blob: &[u8]) -> Result<Self, Error> {
        let wrong = |why: String| Error::Invalid(format!("the repositories are not content-fixed: {why}"));
        let graph: Self = serde_json::from_slice(blob).map_err(|error| wrong(explain(&error)))?;
        if graph.0.contains_key("0") { Ok(graph) } else { Err(wrong("none is named \"0\"".into())) }
    }

    /// Each once.
    pub fn roots(&self) -> Vec<Id> {
        let roots =
            self.0.values().flat_map(|it| [&it.workspace_root, &it.target_root, &it.rule_root, &it.expression_root]);
        let mut seen = hashbrown::HashSet::new();
        roots.map(|root| root.tree).filter(|tree| seen.insert(*tree)).collect()
    }

    pub fn workspace_roots(&self) -> Vec<Id> {
        self.0.values().map(|repository| repository.workspace_root.tree).collect()
    }

    /// The tree and the path of the file that defines the targets of `module`.
    pub fn targets_file(&self, module: &str) -> (Id, String) {
        let main = &self.0["0"];
        (main.target_root.tree, format!("./{module}/{}", main.target_file_name))
    }

    pub fn to_configuration(&self) -> String {
        serde_json::json!({ "repositories": self }).to_string()
    }
}

/// Returns the list as an analyser takes it, unless it is empty.
pub fn check_dispatch(blob: &[u8], allowed: &[String]) -> Result<Option<String>, Error> {
    let list: Vec<(BTreeMap<String, String>, String)> = serde_json::from_slice(blob)
        .map_err(|error| Error::Invalid(format!("the dispatch list is malformed: {}", explain(&error))))?;
    match list.iter().find(|(_, address)| !allowed.contains(address)) {
        Some((_, address)) => Err(Error::Unmet(format!(
            "the dispatch list names {}, which is not in the setting just.dispatch_to",
            quote(address)
        ))),
        None => Ok((!list.is_empty()).then(|| serde_json::json!(list).to_string())),
    }
}
