//! Action results. One is a hit only while every blob that it names is stored.

use super::{Cache, Digest, DigestFunction, Error, Hash, Instance, MAX_BATCH};
use crate::base::memory::{Reservation, tie};
use crate::base::text::quote;
use crate::proto::buildyard::Origin;
use crate::proto::{self, reapi, wire};
use crate::storage::blobs::{Key, Kind};
use bytes::Bytes;
use hashbrown::HashSet;
use prost::Message;
use std::sync::Arc;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ActionKey {
    pub instance: Instance,
    pub hash: Hash,
    /// HTTP does not give it.
    pub size: Option<u64>,
}

/// The contents that a client would like in the reply, to save it a call for each.
#[derive(Default)]
pub struct Inline {
    pub stdout: bool,
    pub stderr: bool,
    pub files: Vec<String>,
}

impl Inline {
    pub fn is_asked(&self) -> bool {
        self.stdout || self.stderr || !self.files.is_empty()
    }
}

/// The stored form. Being protobuf, it can gain fields.
#[derive(Message)]
pub(super) struct StoredResult {
    /// An ActionResult as it was received, unless it carried contents or a password.
    #[prost(bytes = "bytes", tag = 1)]
    pub result: Bytes,
    #[prost(uint64, optional, tag = 2)]
    action_size: Option<u64>,
    #[prost(message, optional, tag = 3)]
    pub origin: Option<Origin>,
}

pub struct Hit {
    /// An ActionResult.
    pub encoded: Bytes,
    /// How it was made.
    pub metadata: Option<reapi::ExecutedActionMetadata>,
}

/// A place in a result that names a file's content, and may carry it.
struct Slot<'a> {
    place: Place<'a>,
    digest: &'a mut Option<reapi::Digest>,
    contents: &'a mut Bytes,
}

#[derive(Clone, Copy)]
enum Place<'a> {
    Stdout,
    Stderr,
    File(&'a str),
}

impl std::fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Stdout => f.write_str("stdout"),
            Self::Stderr => f.write_str("stderr"),
            Self::File(path) => write!(f, "the output {}", quote(path)),
        }
    }
}

fn slots(result: &mut reapi::ActionResult) -> impl Iterator<Item = Slot<'_>> {
    let streams = [
        Slot { place: Place::Stdout, digest: &mut result.stdout_digest, contents: &mut result.stdout_raw },
        Slot { place: Place::Stderr, digest: &mut result.stderr_digest, contents: &mut result.stderr_raw },
    ];
    streams.into_iter().chain(result.output_files.iter_mut().map(|file| Slot {
        place: Place::File(&file.path),
        digest: &mut file.digest,
        contents: &mut file.contents,
    }))
}

/// Some clients send an empty message for a digest that they do not have.
fn named(function: DigestFunction, wire: &Option<reapi::Digest>, at: Place<'_>) -> Result<Option<Digest>, Error> {
    let wire = wire.as_ref().filter(|wire| !wire.hash.is_empty() || wire.size_bytes != 0);
    let digest = wire.map(|wire| Digest::from_wire(Some(function), wire)).transpose();
    digest.map_err(|error| Error::Invalid(format!("in the digest of {at}, {error}")))
}

fn require_relative_paths(result: &reapi::ActionResult) -> Result<(), Error> {
    let links = [&result.output_symlinks, &result.output_file_symlinks, &result.output_directory_symlinks];
    let mut paths = (result.output_files.iter().map(|file| &file.path))
        .chain(result.output_directories.iter().map(|directory| &directory.path))
        .chain(links.into_iter().flatten().map(|link| &link.path));
    match paths.find(|path| path.starts_with('/')) {
        Some(path) => Err(Error::Invalid(format!("the output path {} is absolute", quote(path)))),
        None => Ok(()),
    }
}

impl ActionKey {
    /// The instance in a [`Self::name`].
    pub(super) fn instance_in(name: &[u8]) -> &[u8] {
        name.get(Hash::key_length(name)..).unwrap_or_default()
    }

    pub(super) fn name(&self) -> Vec<u8> {
        [self.hash.key(Kind::ActionResult).name, self.instance.as_str().as_bytes()].concat()
    }
}

impl Cache {
    /// Replaces any result of this action, and returns the result as stored. Its outputs need not be there yet.
    pub async fn put_result(&self, action: &ActionKey, mut encoded: Bytes, origin: Origin) -> Result<Bytes, Error> {
        let mut result: reapi::ActionResult = proto::decode_nested(encoded.clone())
            .map_err(|error| Error::Invalid(format!("the data is not an ActionResult: {error}")))?;
        require_relative_paths(&result)?;
        let (function, mut carried) = (action.hash.function().for_content(), Vec::new());
        for Slot { place, digest, contents } in slots(&mut result) {
            let mut blob = named(function, digest, place)?;
            if !contents.is_empty() {
                let actual = Digest::of(function, contents);
                if blob.replace(actual).is_some_and(|claimed| claimed != actual) {
                    return Err(Error::Invalid(format!("the inlined content of {place} does not match its digest")));
                }
                *digest = Some(actual.to_wire());
                carried.push((actual, std::mem::take(contents)));
            }
            if blob.is_none() && matches!(place, Place::File(_)) {
                return Err(Error::Invalid(format!("{place} has no digest")));
            }
            blob.inspect(|blob| _ = self.contains(blob));
        }
        for directory in &result.output_directories {
            let place = Place::File(&directory.path);
            match [
                named(function, &directory.tree_digest, place)?,
                named(function, &directory.root_directory_digest, place)?,
            ] {
                [None, None] => return Err(Error::Invalid(format!("{place} has no digest"))),
                blobs => blobs.iter().flatten().for_each(|blob| _ = self.contains(blob)),
            }
        }
        // Contents go to the blobs, so that they are sent only to those who ask for them.
        if !carried.is_empty() {
            encoded = result.encode_to_vec().into();
        }
        if result.execution_metadata.is_some_and(|metadata| !metadata.auxiliary_metadata.is_empty()) {
            encoded = wire::without_passwords(encoded, &[]);
        }
        for (digest, contents) in carried {
            self.put_own_blob(digest, contents).await?;
        }
        let stored = StoredResult { result: encoded, action_size: action.size, origin: Some(origin) };
        self.put_record(Key { kind: Kind::ActionResult, name: &action.name() }, stored.encode_to_vec().into()).await?;
        Ok(stored.result)
    }

    /// Makes the outcome of [`Self::find_result`] that of a client's lookup.
    pub fn counted(&self, action: &ActionKey, found: Result<Hit, Error>) -> Result<Hit, Error> {
        self.lookups.actions.count(found.is_ok());
        found.map_err(|error| match error {
            // It is the tree blob's content that is wrong, not the request.
            Error::Invalid(why) => Error::NotFound(format!("a usable result of action {} ({why})", action.hash)),
            error => error,
        })
    }

    pub(super) async fn stored_result(&self, action: &ActionKey) -> Result<StoredResult, Error> {
        let record = self.get_record(Key { kind: Kind::ActionResult, name: &action.name() }).await?;
        let stored = record.and_then(|record| StoredResult::decode(record).ok());
        let has_size = |stored: &StoredResult| {
            stored.action_size.zip(action.size).is_none_or(|(has, size)| Digest { hash: action.hash, size }.fits(has))
        };
        stored.filter(has_size).ok_or_else(|| Error::NotFound(format!("the result of action {}", action.hash)))
    }

    /// A hit renews all that it names.
    pub async fn find_result(self: &Arc<Self>, action: &ActionKey, inline: &Inline) -> Result<Hit, Error> {
        let stored = self.stored_result(action).await?;
        let mut result =
            reapi::ActionResult::decode(stored.result.clone()).map_err(|error| Error::Invalid(error.to_string()))?;
        let function = action.hash.function();
        self.require_outputs(function, &mut result).await?;
        if function.is_native() {
            self.restore_link_targets(&result).await?;
        }

        let encoded = match self.inline(function, &mut result, inline).await? {
            Some(memory) => tie(result.encode_to_vec().into(), memory),
            None => stored.result,
        };
        Ok(Hit { encoded, metadata: result.execution_metadata })
    }

    /// Fills in the contents that are asked for and fit in a message. Returns the memory for them, if there are any.
    pub async fn inline(
        self: &Arc<Self>,
        function: DigestFunction,
        result: &mut reapi::ActionResult,
        inline: &Inline,
    ) -> Result<Option<Reservation>, Error> {
        if !inline.is_asked() {
            return Ok(None);
        }
        let files: HashSet<_> = inline.files.iter().map(String::as_str).collect();
        let mut room = MAX_BATCH.saturating_sub(result.encoded_len() as u64);
        let mut wanted = Vec::new();
        for Slot { place, digest, contents } in slots(result) {
            let is_asked = match place {
                Place::Stdout => inline.stdout,
                Place::Stderr => inline.stderr,
                Place::File(path) => files.contains(path),
            };
            if is_asked
                && let Some(blob) = named(function, digest, place)?.map(|blob| self.sized(blob))
                && (1..=room).contains(&blob.size)
            {
                room -= blob.size;
                wanted.push((blob, contents));
            }
        }
        if wanted.is_empty() {
            return Ok(None);
        }
        let memory = self.memory.reserve(2 * (MAX_BATCH - room)).await?;
        for (blob, contents) in wanted {
            *contents = self.read_blob(&blob).await?;
        }
        Ok(Some(memory))
    }

    async fn require_outputs(
        self: &Arc<Self>,
        function: DigestFunction,
        result: &mut reapi::ActionResult,
    ) -> Result<(), Error> {
        for Slot { place, digest, .. } in slots(result) {
            if let Some(blob) = named(function, digest, place)?.filter(|blob| !self.contains(blob)) {
                return Err(Error::NotFound(format!("{place} of the stored result, blob {blob},")));
            }
        }
        for directory in &result.output_directories {
            let place = Place::File(&directory.path);
            let tree = named(function, &directory.tree_digest, place)?;
            if let Some(tree) = &tree {
                self.require_tree(tree).await?;
            }
            // A client that has only the tree may put it in both fields.
            if let Some(root) =
                named(function, &directory.root_directory_digest, place)?.filter(|&root| Some(root) != tree)
            {
                self.require_directories(root).await?;
            }
        }
        Ok(())
    }
}
