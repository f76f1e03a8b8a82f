//! The two ways in which justbuild names content.

use crate::base::git;
use crate::cache::{DigestFunction, Hash};

#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Blobs and trees have their git ids.
    #[default]
    Native,
    /// Blobs have SHA-256 digests and trees are Directory messages, as for Bazel.
    Compatible,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Compatible => "compatible",
        }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Native => Self::Compatible,
            Self::Compatible => Self::Native,
        }
    }

    /// The digest function of blobs in this mode.
    pub fn function(self) -> DigestFunction {
        match self {
            Self::Native => DigestFunction::NativeBlob,
            Self::Compatible => DigestFunction::Sha256,
        }
    }

    /// Reads a hash as justbuild's JSON has it: without a prefix.
    pub(super) fn parse_hash(self, kind: git::Kind, text: &str) -> Option<Hash> {
        match self {
            Self::Native => text.parse().ok().map(|id| Hash::native(kind, id)),
            Self::Compatible => Hash::parse(Some(self.function()), text).ok(),
        }
    }
}
