//! Test data, with digests and resource names worked out on the client's side.

use super::{Function, KIB, MIB, Message, re};
use sha2::Digest as _;
use std::sync::atomic::{AtomicU64, Ordering};

/// One size that shares a file with others and one that is large enough for a file of its own.
pub const SMALL_AND_LARGE: [usize; 2] = [3 * KIB + 1, 9 * MIB + 1];

#[derive(Clone)]
pub struct Blob {
    pub data: Vec<u8>,
    pub digest: re::Digest,
    pub function: Function,
}

impl Blob {
    pub fn new(data: impl Into<Vec<u8>>) -> Self {
        Self::hashed(Function::Sha256, data)
    }

    pub fn hashed(function: Function, data: impl Into<Vec<u8>>) -> Self {
        let data = data.into();
        let hash = match function {
            Function::Sha256 => const_hex::encode(sha2::Sha256::digest(&data)),
            Function::Sha384 => const_hex::encode(sha2::Sha384::digest(&data)),
            Function::Sha512 => const_hex::encode(sha2::Sha512::digest(&data)),
            Function::Sha1 => const_hex::encode(sha1::Sha1::digest(&data)),
            Function::Blake3 => blake3::hash(&data).to_string(),
            Function::Gitsha1 => const_hex::encode(
                sha1::Sha1::new().chain_update(format!("blob {}\0", data.len())).chain_update(&data).finalize(),
            ),
            other => panic!("no hasher for {other:?}"),
        };
        Self { digest: re::Digest { hash, size_bytes: data.len() as i64 }, data, function }
    }

    pub fn of(message: &impl Message) -> Self {
        Self::new(message.encode_to_vec())
    }

    pub fn random(size: usize) -> Self {
        Self::new(noise(size))
    }

    pub fn many(count: usize, size: usize) -> Vec<Self> {
        (0..count).map(|_| Self::random(size)).collect()
    }

    /// Shrinks to about a quarter, evenly, so that part of the frame decodes to part of the blob.
    pub fn compressible(size: usize) -> Self {
        let mut data = Vec::with_capacity(size + KIB);
        for piece in noise(size / 4 + KIB).chunks(256) {
            data.extend_from_slice(&piece.repeat(4));
        }
        data.truncate(size);
        Self::new(data)
    }

    pub fn size(&self) -> i64 {
        self.digest.size_bytes
    }

    pub fn zstd(&self) -> Vec<u8> {
        compress(&self.data)
    }

    /// `[FUNCTION/]HASH/SIZE`
    pub fn id(&self) -> String {
        let function = match self.function {
            Function::Blake3 => "blake3/",
            Function::Gitsha1 => "gitsha1/",
            _ => "",
        };
        format!("{function}{}/{}", self.digest.hash, self.size())
    }

    pub fn name(&self) -> String {
        format!("blobs/{}", self.id())
    }

    pub fn zstd_name(&self) -> String {
        format!("compressed-blobs/zstd/{}", self.id())
    }

    /// Each call names a new upload.
    pub fn upload_name(&self) -> String {
        upload_name(&self.name())
    }

    pub fn zstd_upload_name(&self) -> String {
        upload_name(&self.zstd_name())
    }

    pub fn cas_path(&self) -> String {
        format!("/cas/{}", self.digest.hash)
    }

    pub fn ac_path(&self) -> String {
        format!("/ac/{}", self.digest.hash)
    }
}

pub fn upload_name(name: &str) -> String {
    static UPLOADS: AtomicU64 = AtomicU64::new(0);
    format!("uploads/00000000-0000-4000-8000-{:012x}/{name}", UPLOADS.fetch_add(1, Ordering::Relaxed))
}

pub fn digests<'a>(blobs: impl IntoIterator<Item = &'a Blob>) -> Vec<re::Digest> {
    blobs.into_iter().map(|blob| blob.digest.clone()).collect()
}

/// Incompressible and new on each call, yet the same on each run of a test, since each test has its own thread.
pub fn noise(size: usize) -> Vec<u8> {
    thread_local!(static CALLS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });
    let seed = CALLS.replace(CALLS.get() + 1);
    let mut data = vec![0; size];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut data);
    data
}

pub fn compress(data: &[u8]) -> Vec<u8> {
    zstd::encode_all(data, 1).unwrap()
}

#[track_caller]
pub fn decompress(data: &[u8]) -> Vec<u8> {
    zstd::decode_all(data).expect("a valid zstd stream")
}
