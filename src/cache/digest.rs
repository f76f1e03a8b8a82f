//! Names for content, checked on the way in.

use super::Error;
use crate::base::git;
use crate::base::text::quote;
use crate::proto::reapi::{self, digest_function::Value as Wire};
use crate::storage::blobs::{Key, Kind};
use sha2::Digest as _;
use std::fmt;
use std::sync::LazyLock;

/// The bytes of the longest hash, and one for its function.
const MAX_KEY_LENGTH: usize = 65;
/// The digits of a justbuild id: two for the kind of object, then git's forty.
const NATIVE_ID_DIGITS: usize = 42;

/// A way to hash content. The numbers are the API's, or for justbuild's native ids their first two digits. They are
/// stored as the first byte of keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DigestFunction {
    Sha256 = 1,
    Sha1 = 2,
    Sha384 = 5,
    Sha512 = 6,
    Blake3 = 9,
    GitSha1 = 10,
    NativeBlob = 0x62,
    NativeTree = 0x74,
}

impl DigestFunction {
    /// The functions that the API names. Of two with the same length, the first is meant when a request names neither.
    pub const ALL: [Self; 6] = [Self::Sha256, Self::Blake3, Self::Sha1, Self::Sha384, Self::Sha512, Self::GitSha1];

    const NATIVE: [Self; 2] = [Self::NativeBlob, Self::NativeTree];

    fn known() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().chain(Self::NATIVE)
    }

    /// Whether this names justbuild's native objects. Those go by their hash alone: a size of 0 means that it is
    /// unknown.
    pub fn is_native(self) -> bool {
        Self::NATIVE.contains(&self)
    }

    /// The function for files and messages that go with something of this one.
    pub fn for_content(self) -> Self {
        if self.is_native() { Self::NativeBlob } else { self }
    }

    /// The function's number in the API, which has none for the native ones.
    pub fn to_wire(self) -> i32 {
        if self.is_native() { Wire::Unknown as i32 } else { self as i32 }
    }

    /// The function with this number, or `None` if the request leaves it to the length of the hash.
    pub fn from_wire(number: i32) -> Result<Option<Self>, Error> {
        let found = Self::ALL.into_iter().find(|&function| function as i32 == number);
        if found.is_none() && number != Wire::Unknown as i32 {
            let name = Wire::try_from(number).map_or(number.to_string(), |known| known.as_str_name().into());
            return Err(Self::unsupported(&name));
        }
        Ok(found)
    }

    pub fn from_name(name: &str) -> Result<Self, Error> {
        Self::known().find(|function| function.name() == name).ok_or_else(|| Self::unsupported(&quote(name)))
    }

    fn unsupported(name: &str) -> Error {
        let supported = Self::ALL.map(Self::name).join(", ");
        Error::Invalid(format!("the digest function {name} is not supported; these are: {supported}"))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Sha1 => "sha1",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
            Self::Blake3 => "blake3",
            Self::GitSha1 => "gitsha1",
            Self::NativeBlob | Self::NativeTree => "just-native",
        }
    }

    /// The bytes of a hash.
    fn length(self) -> usize {
        match self {
            Self::Sha1 | Self::GitSha1 | Self::NativeBlob | Self::NativeTree => 20,
            Self::Sha256 | Self::Blake3 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    /// Begins a hash. The content's `size` matters only to git's functions, which hash it first.
    pub fn hasher(self, size: u64) -> Hasher {
        let state = match self {
            Self::Sha256 => HasherState::Sha256(sha2::Sha256::new()),
            Self::Sha1 => HasherState::Sha1(sha1::Sha1::new()),
            Self::Sha384 => HasherState::Sha384(sha2::Sha384::new()),
            Self::Sha512 => HasherState::Sha512(sha2::Sha512::new()),
            Self::Blake3 => HasherState::Blake3(Box::default()),
            Self::GitSha1 | Self::NativeBlob => {
                HasherState::Sha1(sha1::Sha1::new_with_prefix(git::Kind::Blob.header(size)))
            }
            Self::NativeTree => HasherState::Sha1(sha1::Sha1::new_with_prefix(git::Kind::Tree.header(size))),
        };
        Hasher { function: self, state }
    }
}

/// A hash, with the function that made it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Hash {
    function: DigestFunction,
    /// The function's number, then the hash, then zeros.
    bytes: [u8; MAX_KEY_LENGTH],
}

impl Hash {
    fn zero(function: DigestFunction) -> Self {
        let mut bytes = [0; MAX_KEY_LENGTH];
        bytes[0] = function as u8;
        Self { function, bytes }
    }

    /// Reads a hash in hexadecimal. `named` is the function that the request names, if any.
    pub fn parse(named: Option<DigestFunction>, text: &str) -> Result<Self, Error> {
        let wrong = |why: &str| Error::Invalid(format!("the hash {} {why}", quote(text)));
        let mut function = named.map(DigestFunction::for_content);
        let mut digits = text;
        if text.len() == NATIVE_ID_DIGITS
            && named.is_none_or(DigestFunction::is_native)
            && let Some((kind, id)) = text.split_at_checked(2)
        {
            function = match kind {
                "62" => Some(DigestFunction::NativeBlob),
                "74" => Some(DigestFunction::NativeTree),
                _ => return Err(wrong("has the 42 digits of a justbuild id, but begins with neither 62 nor 74")),
            };
            digits = id;
        }
        let fits = |function: &DigestFunction| function.length() * 2 == digits.len();
        let function = match function {
            Some(known) if fits(&known) => known,
            Some(known) => return Err(wrong(&format!("lacks the {} digits of {}", known.length() * 2, known.name()))),
            None => DigestFunction::ALL.into_iter().find(fits).ok_or_else(|| {
                wrong(&format!("has {} digits; supported digest functions give 40, 42, 64, 96 or 128", digits.len()))
            })?,
        };
        let mut hash = Self::zero(function);
        // Digits and lower-case letters all have this bit.
        let is_lower_case = digits.bytes().fold(0x20, |all, digit| all & digit) != 0;
        match const_hex::decode_to_slice(digits, &mut hash.bytes[1..=function.length()]) {
            Ok(()) if is_lower_case => Ok(hash),
            _ => Err(wrong("is not lower-case hexadecimal")),
        }
    }

    /// The hash by which justbuild names a git object.
    pub fn native(kind: git::Kind, id: git::Id) -> Self {
        let mut hash = Self::zero(DigestFunction::NATIVE[kind as usize]);
        hash.bytes[1..=20].copy_from_slice(&id.0);
        hash
    }

    /// The hashes that these bytes may be, one for each function that they fit. The bytes are a hash as the wire has
    /// it.
    pub(super) fn readings(bytes: &[u8]) -> impl Iterator<Item = Self> {
        DigestFunction::known().filter_map(move |function| {
            let bytes = if function.is_native() { bytes.strip_prefix(&[function as u8])? } else { bytes };
            if bytes.len() != function.length() {
                return None;
            }
            let mut hash = Self::zero(function);
            hash.bytes[1..=bytes.len()].copy_from_slice(bytes);
            Some(hash)
        })
    }

    /// The id of the git object, if this is a native hash.
    pub fn git_id(&self) -> Option<git::Id> {
        if !self.function.is_native() {
            return None;
        }
        self.bytes[1..].first_chunk().copied().map(git::Id)
    }

    pub fn is_native_tree(&self) -> bool {
        self.function == DigestFunction::NativeTree
    }

    pub fn function(&self) -> DigestFunction {
        self.function
    }

    /// The hash as a key of the blob store.
    pub(super) fn key(&self, kind: Kind) -> Key<'_> {
        Key { kind, name: &self.bytes[..=self.function.length()] }
    }

    /// The hash whose [`Self::key`] `name` begins with.
    pub(super) fn from_key(name: &[u8]) -> Option<Self> {
        let function = DigestFunction::known().find(|&function| name.first() == Some(&(function as u8)))?;
        let mut hash = Self::zero(function);
        hash.bytes[..=function.length()].copy_from_slice(name.get(..=function.length())?);
        Some(hash)
    }

    /// The bytes as the wire has them. Those of a native hash begin with its function's number.
    pub(super) fn wire_bytes(&self) -> &[u8] {
        let start = if self.function.is_native() { 0 } else { 1 };
        &self.bytes[start..=self.function.length()]
    }

    /// Whether this is the hash of empty content.
    pub(super) fn is_of_nothing(&self) -> bool {
        static EMPTY: LazyLock<Vec<Hash>> =
            LazyLock::new(|| DigestFunction::known().map(|function| function.hasher(0).finish()).collect());
        EMPTY.contains(self)
    }

    /// The digits as the wire has them.
    pub fn hex(&self) -> String {
        const_hex::encode(self.wire_bytes())
    }
}

/// Shows the hash as in a resource name: with the function's name in front, unless the length tells it.
impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if matches!(self.function, DigestFunction::Blake3 | DigestFunction::GitSha1) {
            write!(f, "{}/", self.function.name())?;
        }
        f.write_str(&self.hex())
    }
}

/// The name of a blob: the hash and the size of its content.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest {
    pub hash: Hash,
    pub size: u64,
}

impl Digest {
    pub fn of(function: DigestFunction, content: &[u8]) -> Self {
        let mut hasher = function.hasher(content.len() as u64);
        hasher.update(content);
        Self { hash: hasher.finish(), size: content.len() as u64 }
    }

    pub fn from_wire(function: Option<DigestFunction>, wire: &reapi::Digest) -> Result<Self, Error> {
        let hash = Hash::parse(function, &wire.hash)?;
        let negative = |_| Error::Invalid(format!("the size of {hash} is negative: {}", wire.size_bytes));
        Ok(Self { hash, size: wire.size_bytes.try_into().map_err(negative)? })
    }

    /// Checks the digest in a message's `field`, which must be set.
    pub fn required(
        function: Option<DigestFunction>,
        wire: Option<&reapi::Digest>,
        field: &str,
    ) -> Result<Self, Error> {
        let wire = wire.ok_or_else(|| Error::Invalid(format!("{field} is not set")))?;
        Self::from_wire(function, wire)
    }

    /// Reads `[FUNCTION/]HASH/SIZE` and leaves what follows it.
    pub fn from_segments<'a>(segments: &mut impl Iterator<Item = &'a str>) -> Result<Self, Error> {
        let mut next = |what| segments.next().ok_or_else(|| Error::Invalid(format!("the {what} is missing")));
        let first = next("hash")?;
        // No hash is as short as the longest name of a function.
        let is_function_name = (1..16).contains(&first.len()) && !first.bytes().all(|byte| byte.is_ascii_hexdigit());
        let hash = if is_function_name {
            let function = DigestFunction::from_name(first)?;
            Hash::parse(Some(function), next("hash")?)?
        } else {
            Hash::parse(None, first)?
        };
        let size = next("size")?;
        match size.parse::<i64>() {
            Ok(number) if size.bytes().all(|byte| byte.is_ascii_digit()) => Ok(Self { hash, size: number as u64 }),
            _ => Err(Error::Invalid(format!("the size {} is not a number of bytes", quote(size)))),
        }
    }

    pub fn to_wire(self) -> reapi::Digest {
        reapi::Digest { hash: self.hash.hex(), size_bytes: self.size as i64 }
    }

    /// The digests that a person may mean by `text`. Tools and our own lists show digests without their function.
    pub fn readings(text: &str) -> Result<Vec<Self>, Error> {
        let digest: Self = text.parse()?;
        let names_function = text.split('/').count() > 2;
        if names_function || digest.hash.function.is_native() {
            return Ok(vec![digest]);
        }
        let functions = DigestFunction::ALL.into_iter();
        Ok(functions.filter_map(|function| Self::from_wire(Some(function), &digest.to_wire()).ok()).collect())
    }

    /// The digest of a native object whose size is not known.
    pub fn without_size(hash: Hash) -> Self {
        Self { hash, size: 0 }
    }

    /// Whether this names a native object by its hash alone.
    pub fn is_size_unknown(&self) -> bool {
        self.size == 0 && self.hash.function.is_native()
    }

    /// Whether content with this digest's hash and the given size is what the digest names.
    pub(super) fn fits(&self, size: u64) -> bool {
        self.size == size || self.hash.function.is_native()
    }

    /// Whether the blob is present, given the size of what the store has under its hash.
    pub(super) fn is_present_as(&self, stored: Option<u64>) -> bool {
        stored.is_some_and(|size| self.fits(size)) || self.is_empty()
    }

    /// Whether this names the empty blob.
    pub fn is_empty(&self) -> bool {
        self.fits(0) && self.hash.is_of_nothing()
    }
}

impl std::str::FromStr for Digest {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut segments = text.split('/');
        let digest = Self::from_segments(&mut segments)?;
        match segments.next() {
            None => Ok(digest),
            Some(rest) => Err(Error::Invalid(format!("{} follows the size", quote(rest)))),
        }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.hash, self.size)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A hash that is being computed.
pub struct Hasher {
    function: DigestFunction,
    state: HasherState,
}

enum HasherState {
    Sha256(sha2::Sha256),
    Sha1(sha1::Sha1),
    Sha384(sha2::Sha384),
    Sha512(sha2::Sha512),
    Blake3(Box<blake3::Hasher>),
}

impl Hasher {
    pub fn update(&mut self, data: &[u8]) {
        match &mut self.state {
            HasherState::Sha256(state) => state.update(data),
            HasherState::Sha1(state) => state.update(data),
            HasherState::Sha384(state) => state.update(data),
            HasherState::Sha512(state) => state.update(data),
            HasherState::Blake3(state) => {
                blake3::Hasher::update(state, data);
            }
        }
    }

    pub fn finish(self) -> Hash {
        let mut hash = Hash::zero(self.function);
        let out = &mut hash.bytes[1..=self.function.length()];
        match self.state {
            HasherState::Sha256(state) => out.copy_from_slice(&state.finalize()),
            HasherState::Sha1(state) => out.copy_from_slice(&state.finalize()),
            HasherState::Sha384(state) => out.copy_from_slice(&state.finalize()),
            HasherState::Sha512(state) => out.copy_from_slice(&state.finalize()),
            HasherState::Blake3(state) => out.copy_from_slice(blake3::Hasher::finalize(&state).as_bytes()),
        }
        hash
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_reads_back_from_its_text() {
        for function in DigestFunction::known() {
            let digest = Digest::of(function, b"content");
            assert!(digest.to_string().parse::<Digest>().unwrap() == digest, "{digest}");
        }
    }

    #[test]
    fn only_plain_lower_case_digits_make_a_hash() {
        for text in [format!("0x{}", "a".repeat(62)), "A".repeat(64), "é".repeat(32), "g".repeat(64)] {
            assert!(Hash::parse(None, &text).is_err(), "{text}");
        }
    }
}
