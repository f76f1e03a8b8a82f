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

/// What a result is stored under.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ActionKey {
    pub instance: Instance,
    pub hash: Hash,
    /// The size of the Action, which HTTP does not give.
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
    /// Whether any content is asked for.
    pub fn is_asked(&self) -> bool {
        self.stdout || self.stderr || !self.files.is_empty()
    }
}

/// The stored form of a result. Being protobuf, it can gain fields.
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

/// A result whose outputs are all stored.
pub struct Hit {
    /// The ActionResult to send.
    pub encoded: Bytes,
    /// How the result was made.
    pub metadata: Option<reapi::ExecutedActionMetadata>,
}

/// A part of a result that names a file's content, and may carry it.
struct FileField<'a> {
    output: OutputName<'a>,
    digest: &'a mut Option<reapi::Digest>,
    contents: &'a mut Bytes,
}

/// Which output of a result is meant, for messages.
#[derive(Clone, Copy)]
enum OutputName<'a> {
    Stdout,
    Stderr,
    File(&'a str),
}

impl std::fmt::Display for OutputName<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Stdout => f.write_str("stdout"),
            Self::Stderr => f.write_str("stderr"),
            Self::File(path) => write!(f, "the output {}", quote(path)),
        }
    }
}

/// The streams and the output files of a result.
fn file_fields(result: &mut reapi::ActionResult) -> impl Iterator<Item = FileField<'_>> {
    let streams = [
        FileField { output: OutputName::Stdout, digest: &mut result.stdout_digest, contents: &mut result.stdout_raw },
        FileField { output: OutputName::Stderr, digest: &mut result.stderr_digest, contents: &mut result.stderr_raw },
    ];
    streams.into_iter().chain(result.output_files.iter_mut().map(|file| FileField {
        output: OutputName::File(&file.path),
        digest: &mut file.digest,
        contents: &mut file.contents,
    }))
}

/// The output links of a result, from all three fields that may hold them.
pub(super) fn output_links(result: &reapi::ActionResult) -> impl Iterator<Item = &reapi::OutputSymlink> {
    result.output_symlinks.iter().chain(&result.output_file_symlinks).chain(&result.output_directory_symlinks)
}

/// Checks the digest of an output, if it has one. Some clients send an empty message for a digest that they do not
/// have.
fn parse_digest(
    function: DigestFunction,
    field: &Option<reapi::Digest>,
    output: OutputName<'_>,
) -> Result<Option<Digest>, Error> {
    let Some(wire) = field else { return Ok(None) };
    if wire.hash.is_empty() && wire.size_bytes == 0 {
        return Ok(None);
    }
    match Digest::from_wire(Some(function), wire) {
        Ok(digest) => Ok(Some(digest)),
        Err(error) => Err(Error::Invalid(format!("in the digest of {output}, {error}"))),
    }
}

fn require_relative_paths(result: &reapi::ActionResult) -> Result<(), Error> {
    let files = result.output_files.iter().map(|file| &file.path);
    let directories = result.output_directories.iter().map(|directory| &directory.path);
    let links = output_links(result).map(|link| &link.path);
    for path in files.chain(directories).chain(links) {
        if path.starts_with('/') {
            return Err(Error::Invalid(format!("the output path {} is absolute", quote(path))));
        }
    }
    Ok(())
}

/// The content of an output that came inside its result.
struct CarriedBlob {
    digest: Digest,
    contents: Bytes,
}

impl ActionKey {
    /// Whether a result that was stored for an Action of this size is ours. A size that is unknown fits any.
    fn fits(&self, stored_size: Option<u64>) -> bool {
        match (self.size, stored_size) {
            (Some(size), Some(stored_size)) => Digest { hash: self.hash, size }.fits(stored_size),
            _ => true,
        }
    }

    /// The action whose [`Self::name`] this is.
    pub(super) fn from_name(name: &[u8]) -> Option<Self> {
        let hash = Hash::from_key(name)?;
        let instance = str::from_utf8(&name[hash.key(Kind::ActionResult).name.len()..]).ok()?;
        Some(Self { instance: Instance::parse(instance).ok()?, hash, size: None })
    }

    /// The result's name in the blob store: the hash's key, then the instance.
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
        let function = action.hash.function().for_content();
        let carried = self.take_carried_contents(function, &mut result)?;
        self.check_output_directories(function, &result)?;
        // Contents go to the blobs, so that they are sent only to those who ask for them.
        if !carried.is_empty() {
            encoded = result.encode_to_vec().into();
        }
        if result.execution_metadata.is_some_and(|metadata| !metadata.auxiliary_metadata.is_empty()) {
            encoded = wire::without_passwords(encoded, &[]);
        }
        for CarriedBlob { digest, contents } in carried {
            self.put_own_blob(digest, contents).await?;
        }
        let stored = StoredResult { result: encoded, action_size: action.size, origin: Some(origin) };
        self.put_record(Key { kind: Kind::ActionResult, name: &action.name() }, stored.encode_to_vec().into()).await?;
        Ok(stored.result)
    }

    /// Checks the streams and files of a new result, and renews their blobs. Contents that the result carries are taken
    /// out of it, and leave their digests behind.
    fn take_carried_contents(
        &self,
        function: DigestFunction,
        result: &mut reapi::ActionResult,
    ) -> Result<Vec<CarriedBlob>, Error> {
        let mut carried = Vec::new();
        for FileField { output, digest, contents } in file_fields(result) {
            let mut blob = parse_digest(function, digest, output)?;
            if !contents.is_empty() {
                let actual = Digest::of(function, contents);
                if blob.is_some_and(|claimed| claimed != actual) {
                    return Err(Error::Invalid(format!("the inlined content of {output} does not match its digest")));
                }
                blob = Some(actual);
                *digest = Some(actual.to_wire());
                carried.push(CarriedBlob { digest: actual, contents: std::mem::take(contents) });
            }
            if let Some(blob) = &blob {
                self.renew(blob);
            } else if matches!(output, OutputName::File(_)) {
                return Err(Error::Invalid(format!("{output} has no digest")));
            }
        }
        Ok(carried)
    }

    /// Checks the directories of a new result, and renews the blobs that they name directly.
    fn check_output_directories(&self, function: DigestFunction, result: &reapi::ActionResult) -> Result<(), Error> {
        for directory in &result.output_directories {
            let output = OutputName::File(&directory.path);
            let tree = parse_digest(function, &directory.tree_digest, output)?;
            let root = parse_digest(function, &directory.root_directory_digest, output)?;
            if tree.is_none() && root.is_none() {
                return Err(Error::Invalid(format!("{output} has no digest")));
            }
            for blob in tree.iter().chain(&root) {
                self.renew(blob);
            }
        }
        Ok(())
    }

    /// Counts the outcome of [`Self::find_result`] as a client's lookup, and words its error for that client.
    pub(super) fn count_result_lookup(&self, action: &ActionKey, found: Result<Hit, Error>) -> Result<Hit, Error> {
        self.lookups.actions.count(&found);
        found.map_err(|error| match error {
            // It is the tree blob's content that is wrong, not the request.
            Error::Invalid(why) => Error::NotFound(format!("a usable result of action {} ({why})", action.hash)),
            error => error,
        })
    }

    /// Reads the record of an action's result. One that was stored for an Action of another size is not found.
    pub(super) async fn stored_result(&self, action: &ActionKey) -> Result<StoredResult, Error> {
        let record = self.get_record(Key { kind: Kind::ActionResult, name: &action.name() }).await?;
        if let Some(record) = record
            && let Ok(stored) = StoredResult::decode(record)
            && action.fits(stored.action_size)
        {
            return Ok(stored);
        }
        Err(Error::NotFound(format!("the result of action {}", action.hash)))
    }

    /// Finds a result whose outputs are all stored, and renews them.
    pub(super) async fn find_result(self: &Arc<Self>, action: &ActionKey, inline: &Inline) -> Result<Hit, Error> {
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
        for FileField { output, digest, contents } in file_fields(result) {
            let is_asked = match output {
                OutputName::Stdout => inline.stdout,
                OutputName::Stderr => inline.stderr,
                OutputName::File(path) => files.contains(path),
            };
            if is_asked
                && let Some(blob) = parse_digest(function, digest, output)?.map(|blob| self.sized(blob))
                && (1..=room).contains(&blob.size)
            {
                room -= blob.size;
                wanted.push((blob, contents));
            }
        }
        if wanted.is_empty() {
            return Ok(None);
        }
        // The contents are held twice: as they are read, and in the encoded reply.
        let memory = self.memory.reserve(2 * (MAX_BATCH - room)).await?;
        for (blob, contents) in wanted {
            *contents = self.read_blob(&blob).await?;
        }
        Ok(Some(memory))
    }

    /// Requires and renews all blobs that a result names.
    async fn require_outputs(
        self: &Arc<Self>,
        function: DigestFunction,
        result: &mut reapi::ActionResult,
    ) -> Result<(), Error> {
        for FileField { output, digest, .. } in file_fields(result) {
            if let Some(blob) = parse_digest(function, digest, output)?
                && !self.contains(&blob)
            {
                return Err(Error::NotFound(format!("{output} of the stored result, blob {blob},")));
            }
        }
        for directory in &result.output_directories {
            let output = OutputName::File(&directory.path);
            let tree = parse_digest(function, &directory.tree_digest, output)?;
            if let Some(tree) = &tree {
                self.require_tree(tree).await?;
            }
            // A client that has only the tree may put it in both fields.
            if let Some(root) = parse_digest(function, &directory.root_directory_digest, output)?
                && Some(root) != tree
            {
                self.require_directories(root).await?;
            }
        }
        Ok(())
    }
}
