//! ServeTarget: from the table if all of a value is in the CAS, else by a build that equal requests share.

use super::table::{Built, Fact, Key};
use super::value::{Artifact, Value};
use super::{Error, Mode, Targets};
use crate::access::{Caller, Need};
use crate::base::background::blocking;
use crate::base::git;
use crate::base::time::{DAY, date};
use crate::cache::{Digest, Hash, Item, Root};
use crate::history;
use crate::proto::{self, raw, reapi};
use bytes::Bytes;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const MOST_BUILDS: usize = 10_000;
const MOST_PROPERTY_BYTES: usize = 16 << 10;
const MNEMONIC: &str = "ServeTarget";

#[derive(Clone)]
pub struct Request {
    pub mode: Mode,
    pub key: Digest,
    pub properties: BTreeMap<String, String>,
    pub dispatch: Option<Digest>,
    /// What else the client has uploaded for it.
    pub required: Vec<Digest>,
    pub keeps_artifact_root: bool,
    pub caller: Arc<Caller>,
}

#[derive(Clone, Copy)]
pub enum Outcome {
    Value(Digest),
    /// Of an analysis or a build that failed.
    Log(Digest),
}

impl Request {
    /// The row of the target with the key `hash`, in this request's shard.
    pub(super) fn row(&self, hash: &Hash) -> Key {
        let (hash, dispatch) = (hash.hex(), self.dispatch.map(|digest| digest.hash.hex()).unwrap_or_default());
        let properties = self.properties.iter().flat_map(|(name, value)| [name.as_str(), value]);
        Key::of(["target", &hash, &dispatch].into_iter().chain(properties))
    }
}

/// justbuild sends none of its own.
pub(super) fn metadata(invocation: String, label: &str, mnemonic: &'static str) -> raw::RequestMetadata {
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
        request.dispatch.take_if(|list| list.hash == Digest::of(request.mode.function(), b"[]").hash);
        let row = request.row(&request.key.hash);
        let outcome = match self.look_up(request.mode, row).await? {
            Some((built, digest)) => {
                self.hits.fetch_add(1, Relaxed);
                let today = date((self.clock.now().as_secs() / DAY.as_secs()) as u32);
                self.record(format!("just-serve-{today}"), &request.key, &built.label, Some(built.expenses));
                Outcome::Value(digest)
            }
            None => {
                self.misses.fetch_add(1, Relaxed);
                self.admit(&request)?;
                let building = self.stopping.clone().run_until_cancelled_owned(self.clone().build(request.clone()));
                self.builds.join(row, async { building.await.unwrap_or(Err(Error::stopping())) }).await?
            }
        };
        let (Outcome::Value(answer) | Outcome::Log(answer)) = outcome;
        self.publish(Root::File(answer)).await?;
        if let (Outcome::Value(digest), true, Mode::Native) = (outcome, request.keeps_artifact_root, request.mode) {
            self.keep_artifact_root(digest).await?;
        }
        Ok(outcome)
    }

    fn admit(&self, request: &Request) -> Result<(), Error> {
        let is_unfit = |(name, value): (&String, &String)| name.contains([':', '\0']) || value.contains('\0');
        let size: usize = request.properties.iter().map(|(name, value)| name.len() + value.len() + 1).sum();
        if !request.caller.permissions.meet(Need::Execute) {
            Err(Error::Unmet("the target is not in the cache, and building it needs the permission `execute`".into()))
        } else if request.properties.iter().any(is_unfit) || size > MOST_PROPERTY_BYTES {
            Err(Error::Invalid("the properties have over 16 KiB, a NUL, or a colon in a name".into()))
        } else if self.builds.count() >= MOST_BUILDS {
            Err(Error::Unavailable(format!("{MOST_BUILDS} targets wait to be built, which is the limit")))
        } else {
            Ok(())
        }
    }

    /// `expenses` are those that a hit has avoided.
    pub(super) fn record(&self, invocation: String, key: &Digest, label: &str, expenses: Option<Vec<u8>>) {
        let outcome = if expenses.is_some() { history::Outcome::Hit } else { history::Outcome::Miss };
        let original = expenses.filter(|expenses| !expenses.is_empty()).map(|expenses| reapi::ExecutedActionMetadata {
            auxiliary_metadata: vec![proto::any(proto::MONETARY_USAGE, expenses)],
            ..Default::default()
        });
        if let Some(recorder) = self.history.recorder("", &metadata(invocation, label, MNEMONIC)) {
            recorder.lookup(&key.to_wire(), outcome, original.as_ref());
        }
    }

    /// A hit renews all that it names.
    pub(super) async fn look_up(&self, mode: Mode, row: Key) -> Result<Option<(Built, Digest)>, Error> {
        let table = self.table.clone();
        let Some(Fact::Target(built)) = blocking(move || table.get(row)).await? else { return Ok(None) };
        let Ok(digest) = built.value.parse() else { return Ok(None) };
        match self.cache.read_message(&digest).await {
            Err(error) if error.is_absent() => Ok(None),
            read => Ok(self.has_artifacts(mode, &read?.0).await?.then_some((built, digest))),
        }
    }

    pub(super) async fn has_artifacts(&self, mode: Mode, value: &[u8]) -> Result<bool, Error> {
        let value = Value::parse(mode, value)?;
        if let Some(endpoint) = &self.endpoint {
            let is_directory = |it: &&Artifact| (mode, it.mode) == (Mode::Compatible, git::Mode::Tree);
            let [files, directories] = [false, true]
                .map(|wanted| value.artifacts().filter(|it| is_directory(it) == wanted).map(|it| it.digest).collect());
            return Box::pin(endpoint.has(&self.cache, files, directories)).await;
        }
        for artifact in value.artifacts() {
            let is_whole = match (mode, artifact.mode) {
                (Mode::Compatible, git::Mode::Tree) => self.cache.require_directories(artifact.digest).await.is_ok(),
                _ => self.cache.has_whole(&artifact.digest).await,
            };
            if !is_whole {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn keep_artifact_root(self: &Arc<Self>, value: Digest) -> Result<(), Error> {
        let staged = Value::parse(Mode::Native, &self.cache.read_message(&value).await?.0)?.staged.into_iter();
        let objects: Vec<_> = staged.filter_map(|(path, it)| Some((path, it.mode, it.digest.hash.git_id()?))).collect();
        self.with_sources(move |sources| sources.compose(&objects).map(drop)).await
    }

    /// For a blob that the client has uploaded, and whose size it may not have told.
    pub(super) async fn read_blob(&self, hash: Hash, what: &str) -> Result<Bytes, Error> {
        let absent = || Error::Unmet(format!("the {what}, blob {hash}, is not in the CAS"));
        let size = self.cache.size_of(&Item::UnsizedBlob(hash)).ok_or_else(absent)?;
        Ok(self.cache.read_message(&Digest { hash, size }).await?.0)
    }

    pub(super) async fn put_blob(&self, mode: Mode, content: Bytes) -> Result<Digest, Error> {
        let digest = Digest::of(mode.function(), &content);
        Ok(self.cache.put_own_blob(digest, content).await.map(|()| digest)?)
    }
}
