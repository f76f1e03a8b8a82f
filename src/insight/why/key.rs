//! The hashes by which the notes' rows are found. They are stored, so none of them may change.

pub type Key = [u8; 16];

/// The length of each hash in a slot's key.
pub const SHORT_HASH_BYTES: usize = 8;

/// Stands for the content of an input file.
pub type Fingerprint = [u8; SHORT_HASH_BYTES];

/// Two short hashes of an output's path: without its configuration, and with it.
pub type OutputKey = [u8; 2 * SHORT_HASH_BYTES];

/// Hashes a list of byte strings. Each is preceded by its length, so that different lists never give the same bytes.
pub fn key<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Key {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u32).to_le_bytes());
        hasher.update(part);
    }
    prefix(hasher.finalize().as_bytes())
}

pub fn short_hash<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; SHORT_HASH_BYTES] {
    prefix(&key(parts))
}

fn prefix<const N: usize>(hash: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| hash[index])
}

/// The key in the table `actions`. `hash` is that of the action's digest, as on the wire.
pub fn action_key(instance: &str, hash: &[u8]) -> Key {
    key([instance.as_bytes(), hash])
}

/// The key in the table `outputs`.
pub fn path_key(instance: &str, path: &str) -> Key {
    key([instance.as_bytes(), path.as_bytes()])
}

/// `kind` tells files, executables and links apart, and `content` is a file's hash or a link's target.
pub fn fingerprint(kind: &str, content: &str) -> Fingerprint {
    short_hash([kind.as_bytes(), content.as_bytes()])
}

/// `None` for an action without outputs, whose first output is empty.
pub fn output_key(output: &str) -> Option<OutputKey> {
    if output.is_empty() {
        return None;
    }
    let mut key = OutputKey::default();
    key[..SHORT_HASH_BYTES].copy_from_slice(&short_hash([without_configuration(output).as_bytes()]));
    key[SHORT_HASH_BYTES..].copy_from_slice(&short_hash([output.as_bytes()]));
    Some(key)
}

/// Bazel puts the name of a configuration in each output's path: `bazel-out/CONFIGURATION/...`.
fn without_configuration(path: &str) -> &str {
    match path.strip_prefix("bazel-out/").and_then(|rest| rest.split_once('/')) {
        Some((_configuration, rest)) => rest,
        None => path,
    }
}
