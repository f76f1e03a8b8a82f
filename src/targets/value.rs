//! Reads which artifacts a target's value names. The value itself stays as the analyser wrote it.

use super::{Error, Mode};
use crate::base::git;
use crate::cache::Digest;
use serde::Deserialize;
use serde_json::value::RawValue;
use std::collections::HashMap;

/// The parts of a value's JSON that name artifacts.
#[derive(Deserialize)]
struct ValueJson<'a> {
    artifacts: HashMap<String, ArtifactJson>,
    runfiles: HashMap<String, ArtifactJson>,
    #[serde(borrow)]
    provides: ProvidesJson<'a>,
}

#[derive(Deserialize)]
struct ProvidesJson<'a> {
    #[serde(borrow, default)]
    nodes: HashMap<String, &'a RawValue>,
    /// The names of the `nodes` that are artifacts.
    #[serde(default)]
    provided_artifacts: Vec<String>,
}

#[derive(Deserialize)]
struct ArtifactJson {
    data: ArtifactDataJson,
}

#[derive(Deserialize)]
struct ArtifactDataJson {
    id: String,
    size: u64,
    file_type: char,
}

impl ArtifactJson {
    fn to_artifact(&self, mode: Mode) -> Option<Artifact> {
        let git_mode = match self.data.file_type {
            'f' => git::Mode::File,
            'x' => git::Mode::Executable,
            'l' => git::Mode::Link,
            't' => git::Mode::Tree,
            _ => return None,
        };
        let hash = mode.parse_hash(git_mode.kind(), &self.data.id)?;
        Some(Artifact { digest: Digest { hash, size: self.data.size }, mode: git_mode })
    }
}

pub struct Artifact {
    pub digest: Digest,
    pub mode: git::Mode,
}

impl Artifact {
    /// Whether the digest names a Directory message, as a tree's does in compatible mode.
    pub fn is_directory_message(&self, mode: Mode) -> bool {
        mode == Mode::Compatible && self.mode == git::Mode::Tree
    }
}

pub struct StagedArtifact {
    pub path: String,
    pub artifact: Artifact,
}

pub struct TargetValue {
    /// The target's own artifacts.
    pub staged: Vec<StagedArtifact>,
    /// The target's runfiles, and the artifacts that it provides.
    others: Vec<Artifact>,
}

impl TargetValue {
    pub fn parse(mode: Mode, blob: &[u8]) -> Result<Self, Error> {
        Self::from_json(mode, blob)
            .ok_or_else(|| Error::Unmet("the analyser's value of the target has a form that we do not know".into()))
    }

    fn from_json(mode: Mode, blob: &[u8]) -> Option<Self> {
        let json: ValueJson<'_> = serde_json::from_slice(blob).ok()?;
        let mut staged = Vec::new();
        for (path, artifact) in json.artifacts {
            staged.push(StagedArtifact { path, artifact: artifact.to_artifact(mode)? });
        }
        let mut others = Vec::new();
        for runfile in json.runfiles.values() {
            others.push(runfile.to_artifact(mode)?);
        }
        for name in &json.provides.provided_artifacts {
            let node = json.provides.nodes.get(name)?;
            let provided: ArtifactJson = serde_json::from_str(node.get()).ok()?;
            others.push(provided.to_artifact(mode)?);
        }
        Some(Self { staged, others })
    }

    /// All artifacts that the value names.
    pub fn artifacts(&self) -> impl Iterator<Item = &Artifact> {
        self.staged.iter().map(|staged| &staged.artifact).chain(&self.others)
    }
}
