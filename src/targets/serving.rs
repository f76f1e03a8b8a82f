//! ServeTarget: from the table if all of a value is in the CAS, else by a build that equal requests share.

use super::roots::PlacedObject;
use super::sources::GitObject;
use super::table::{Fact, RowKey, StoredTarget};
use super::value::{StagedArtifact, TargetValue};
use super::{Error, Mode, Targets};
use crate::access::{Caller, Need};
use crate::base::background::blocking;
use crate::base::time::{DAY, date};
use crate::cache::{Digest, Hash, Item, Root};
use crate::history;
use crate::proto::{self, raw, reapi};
use bytes::Bytes;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const MAX_BUILDS: usize = 10_000;
const MAX_PROPERTY_BYTES: usize = 16 << 10;
/// The mnemonic under which the history shows the look-ups of targets.
const MNEMONIC: &str = "ServeTarget";

/// A request for a target's value.
#[derive(Clone)]
pub struct Request {
    pub mode: Mode,
    /// The blob that holds the target cache key.
    pub key: Digest,
    /// The platform properties of the target's actions.
    pub properties: BTreeMap<String, String>,
    /// The blob that holds the dispatch list.
    pub dispatch: Option<Digest>,
    /// The other blobs that the client has uploaded for this request.
    pub required: Vec<Digest>,
    /// Whether the tree of the target's artifacts is to become a root.
    pub keeps_artifact_root: bool,
    pub caller: Arc<Caller>,
}

/// The blob that answers a request for a target.
#[derive(Clone, Copy)]
pub enum Outcome {
    Value(Digest),
    /// The log of an analysis or a build that failed.
    Log(Digest),
}

/// A target whose value and artifacts are all in the CAS.
pub struct CachedTarget {
    pub built: StoredTarget,
    pub value: Digest,
}

impl Request {
    /// The table's key for the target whose cache key has the hash `key_hash`. The request's dispatch list and properties
    /// are part of it, since they can change the value.
    pub(super) fn row_key(&self, key_hash: &Hash) -> RowKey {
        let key_hash = key_hash.hex();
        let dispatch_hash = self.dispatch.map(|digest| digest.hash.hex()).unwrap_or_default();
        let properties = self.properties.iter().flat_map(|(name, value)| [name.as_str(), value]);
        RowKey::of(["target", &key_hash, &dispatch_hash].into_iter().chain(properties))
    }
}

/// The metadata under which the history shows a target's calls. justbuild sends none of its own.
pub(super) fn request_metadata(invocation: String, label: &str, mnemonic: &'static str) -> raw::RequestMetadata {
    raw::RequestMetadata {
        tool_details: Some(raw::ToolDetails { tool_name: "just serve".into(), tool_version: Bytes::new() }),
        tool_invocation_id: invocation.into(),
        target_id: label.to_owned().into(),
        action_mnemonic: mnemonic.into(),
        ..Default::default()
    }
}

impl Targets {
    pub async fn serve(self: &Arc<Self>, mut request: Request) -> Result<Outcome, Error> {
        // An empty dispatch list means the same as none.
        if request.dispatch.is_some_and(|list| list.hash == Digest::of(request.mode.function(), b"[]").hash) {
            request.dispatch = None;
        }
        let row_key = request.row_key(&request.key.hash);
        let outcome = match self.look_up(request.mode, row_key).await? {
            Some(cached) => {
                self.hits.fetch_add(1, Relaxed);
                self.record_hit(&request.key, cached.built);
                Outcome::Value(cached.value)
            }
            None => {
                self.misses.fetch_add(1, Relaxed);
                self.admit_build(&request)?;
                let build = self.stopping.clone().run_until_cancelled_owned(self.clone().build(request.clone()));
                self.builds.join(row_key, async { build.await.unwrap_or(Err(Error::stopping())) }).await?
            }
        };

        let (Outcome::Value(answer) | Outcome::Log(answer)) = outcome;
        self.upload_to_endpoint(Root::File(answer)).await?;
        if let Outcome::Value(value) = outcome
            && request.keeps_artifact_root
            && request.mode == Mode::Native
        {
            self.keep_artifact_root(value).await?;
        }
        Ok(outcome)
    }

    /// Checks that this request may start or join a build.
    fn admit_build(&self, request: &Request) -> Result<(), Error> {
        if !request.caller.permissions.meet(Need::Execute) {
            let why = "the target is not in the cache, and building it needs the permission `execute`";
            return Err(Error::Unmet(why.into()));
        }
        // Each property becomes an argument NAME:VALUE of the analyser.
        let is_unfit = |(name, value): (&String, &String)| name.contains([':', '\0']) || value.contains('\0');
        let size: usize = request.properties.iter().map(|(name, value)| name.len() + value.len() + 1).sum();
        if request.properties.iter().any(is_unfit) || size > MAX_PROPERTY_BYTES {
            return Err(Error::Invalid("the properties have over 16 KiB, a NUL, or a colon in a name".into()));
        }
        if self.builds.count() >= MAX_BUILDS {
            return Err(Error::Unavailable(format!("{MAX_BUILDS} targets wait to be built, which is the limit")));
        }
        Ok(())
    }

    /// Notes a hit in the history, with the expenses that it has avoided. The hits of one day count as one invocation.
    fn record_hit(&self, key: &Digest, built: StoredTarget) {
        let today = date((self.clock.now().as_secs() / DAY.as_secs()) as u32);
        let metadata = request_metadata(format!("just-serve-{today}"), &built.label, MNEMONIC);
        let Some(recorder) = self.history.recorder("", &metadata) else { return };
        let mut original = None;
        if !built.expenses.is_empty() {
            let auxiliary_metadata = vec![proto::any(proto::MONETARY_USAGE, built.expenses)];
            original = Some(reapi::ExecutedActionMetadata { auxiliary_metadata, ..Default::default() });
        }
        recorder.lookup(&key.to_wire(), history::Outcome::Hit, original.as_ref());
    }

    /// Notes a miss in the history, under the invocation that builds the target.
    pub(super) fn record_miss(&self, invocation: String, key: &Digest, label: &str) {
        if let Some(recorder) = self.history.recorder("", &request_metadata(invocation, label, MNEMONIC)) {
            recorder.lookup(&key.to_wire(), history::Outcome::Miss, None);
        }
    }

    /// Looks a target up in the table and the CAS. A hit renews all blobs that the value names.
    pub(super) async fn look_up(&self, mode: Mode, row_key: RowKey) -> Result<Option<CachedTarget>, Error> {
        let table = self.table.clone();
        let Some(Fact::Target(built)) = blocking(move || table.get(row_key)).await? else { return Ok(None) };
        let Ok(value) = built.value.parse() else { return Ok(None) };
        let (content, _memory) = match self.cache.read_message(&value).await {
            Err(error) if error.is_absent() => return Ok(None),
            read => read?,
        };
        let is_whole = self.has_artifacts(mode, &content).await?;
        Ok(is_whole.then_some(CachedTarget { built, value }))
    }

    /// Whether all artifacts of an encoded value are where clients look for them.
    pub(super) async fn has_artifacts(&self, mode: Mode, value: &[u8]) -> Result<bool, Error> {
        let value = TargetValue::parse(mode, value)?;
        if let Some(endpoint) = &self.endpoint {
            return Box::pin(endpoint.has_artifacts(&self.cache, mode, &value)).await;
        }
        for artifact in value.artifacts() {
            let is_whole = if artifact.is_directory_message(mode) {
                self.cache.require_directories(artifact.digest).await.is_ok()
            } else {
                self.cache.has_whole(&artifact.digest).await
            };
            if !is_whole {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Makes a root of the artifacts of a native value.
    async fn keep_artifact_root(self: &Arc<Self>, value: Digest) -> Result<(), Error> {
        let (content, memory) = self.cache.read_message(&value).await?;
        let value = TargetValue::parse(Mode::Native, &content)?;
        drop(content);
        drop(memory);

        let mut objects = Vec::new();
        for StagedArtifact { path, artifact } in value.staged {
            if let Some(id) = artifact.digest.hash.git_id() {
                objects.push(PlacedObject { path, object: GitObject { mode: artifact.mode, id } });
            }
        }
        self.with_sources(move |sources| sources.compose(&objects)).await?;
        Ok(())
    }

    /// Reads a blob that the client has uploaded, and whose size it may not have told. `what` names it in the error.
    pub(super) async fn read_uploaded(&self, hash: Hash, what: &str) -> Result<Bytes, Error> {
        let Some(size) = self.cache.size_of(&Item::UnsizedBlob(hash)) else {
            return Err(Error::Unmet(format!("the {what}, blob {hash}, is not in the CAS")));
        };
        let (content, _memory) = self.cache.read_message(&Digest { hash, size }).await?;
        Ok(content)
    }

    pub(super) async fn put_blob(&self, mode: Mode, content: Bytes) -> Result<Digest, Error> {
        let digest = Digest::of(mode.function(), &content);
        self.cache.put_own_blob(digest, content).await?;
        Ok(digest)
    }
}
