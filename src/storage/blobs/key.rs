//! Names of entries, and the short form in which the index holds them.

use siphasher::sip128::SipHasher13;
use std::io;

pub const MAX_KEY_LENGTH: usize = 4096;

/// What an entry is. Each kind has names of its own. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Blob = 0,
    ActionResult = 1,
    /// An opaque HTTP value.
    Value = 2,
    /// Under a blob's name, the chunks that it splits into; behind the byte 0xff, an asset.
    Note = 3,
}

impl Kind {
    /// The kind whose number is in the lowest two bits.
    pub fn from_bits(bits: u8) -> Self {
        [Self::Blob, Self::ActionResult, Self::Value, Self::Note][usize::from(bits & 3)]
    }
}

/// The full name of an entry.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub kind: Kind,
    pub name: &'a [u8],
}

/// The short form of a key: 96 bits of a keyed hash. Without the secret nobody can make two keys collide, and among a
/// billion entries chance does so once in 10^19 lookups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub [u8; 12]);

/// The key of the fingerprints, random for each store. It also seeds record checksums, so that no stored content can
/// pass for a record.
#[derive(Clone, Copy, PartialEq)]
pub struct Secret(pub [u8; 16]);

impl Secret {
    pub fn generate() -> io::Result<Self> {
        random().map(Self)
    }

    pub fn fingerprint(&self, key: Key<'_>) -> Fingerprint {
        let mut secret = self.0;
        secret[0] ^= key.kind as u8;
        let [hash @ .., _, _, _, _] = SipHasher13::new_with_key(&secret).hash(key.name).as_bytes();
        Fingerprint(hash)
    }

    /// A checksum that holds only in this store and at this `position`.
    pub fn checksum(&self, position: u64, data: &[u8]) -> u32 {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&self.0);
        crc.update(&position.to_le_bytes());
        crc.update(data);
        crc.finalize()
    }
}

/// Random bytes from the kernel.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(bytes)
}
