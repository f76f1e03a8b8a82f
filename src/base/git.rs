//! git's object ids and trees.

use super::text::quote;
use sha1::{Digest, Sha1};
use std::fmt;
use std::str::FromStr;

/// The SHA-1 that names an object.
#[derive(Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub struct Id(pub [u8; 20]);

/// The type of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Blob,
    Tree,
}

/// What an entry of a tree is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    File,
    Executable,
    Link,
    Tree,
}

/// An entry of a tree.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub mode: Mode,
    pub id: Id,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Blob => "blob",
            Self::Tree => "tree",
        }
    }

    /// What comes before the content, in the hash and in a loose object.
    pub fn header(self, size: u64) -> String {
        format!("{} {size}\0", self.name())
    }
}

impl Mode {
    #[allow(clippy::fn_params_excessive_bools, reason = "this is where a file's executable bit becomes an enum")]
    pub fn of_file(is_executable: bool) -> Self {
        if is_executable { Self::Executable } else { Self::File }
    }

    pub fn kind(self) -> Kind {
        if self == Self::Tree { Kind::Tree } else { Kind::Blob }
    }

    /// The mode as a tree holds it.
    fn octal(self) -> &'static str {
        match self {
            Self::File => "100644",
            Self::Executable => "100755",
            Self::Link => "120000",
            Self::Tree => "40000",
        }
    }
}

impl Id {
    pub fn of(kind: Kind, content: &[u8]) -> Self {
        let mut hasher = Sha1::new_with_prefix(kind.header(content.len() as u64));
        hasher.update(content);
        Self(hasher.finalize().into())
    }
}

impl FromStr for Id {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match const_hex::decode_to_array(text) {
            // The decoder would also take a leading `0x`.
            Ok(bytes) if text.len() == 40 => Ok(Self(bytes)),
            _ => Err(format!("{} is not a git id of 40 hexadecimal digits", quote(text))),
        }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&const_hex::encode(self.0))
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Whether `name` can be the name of an entry: one component of a path, which does not lead out of its tree.
pub fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| b"/\0".contains(byte))
}

/// Takes the bytes before the next `end` from the front of `data`, and passes over `end`.
fn take_until<'a>(data: &mut &'a [u8], end: u8) -> Option<&'a [u8]> {
    let length = data.iter().position(|&byte| byte == end)?;
    let taken = &data[..length];
    *data = &data[length + 1..];
    Some(taken)
}

/// The entries of a tree, sorted by name. Submodules are left out, as justbuild does.
pub fn decode_tree(mut data: &[u8]) -> Result<Vec<Entry>, String> {
    let mut entries = Vec::new();
    while !data.is_empty() {
        let cut_off = "it ends inside an entry";
        let mode = take_until(&mut data, b' ').ok_or(cut_off)?;
        let name = take_until(&mut data, 0).ok_or(cut_off)?;
        let (id, rest) = data.split_first_chunk().ok_or(cut_off)?;
        data = rest;
        let refusal = |why| format!("its entry {} {why}", quote(&String::from_utf8_lossy(name)));
        let mode = match mode {
            b"100644" | b"100664" => Mode::File,
            b"100755" => Mode::Executable,
            b"120000" => Mode::Link,
            b"40000" | b"040000" => Mode::Tree,
            b"160000" => continue,
            _ => return Err(refusal("has an unknown mode")),
        };
        if !is_name(name) {
            return Err(refusal("is not one name"));
        }
        entries.push(Entry { name: name.into(), mode, id: Id(*id) });
    }
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    match entries.array_windows().find(|[a, b]| a.name == b.name) {
        Some([twice, _]) => Err(format!("it holds {} twice", quote(&String::from_utf8_lossy(&twice.name)))),
        None => Ok(entries),
    }
}

/// The content of the tree that has these entries.
pub fn encode_tree(mut entries: Vec<Entry>) -> Vec<u8> {
    // git sorts a folder as if a slash followed its name.
    entries.sort_by_cached_key(|entry| {
        let suffix: &[u8] = if entry.mode == Mode::Tree { b"/" } else { b"" };
        [&entry.name, suffix].concat()
    });
    let mut data = Vec::new();
    for Entry { name, mode, id } in entries {
        data.extend_from_slice(mode.octal().as_bytes());
        data.push(b' ');
        data.extend_from_slice(&name);
        data.push(0);
        data.extend_from_slice(&id.0);
    }
    data
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(name: &str, mode: Mode) -> Entry {
        Entry { name: name.into(), mode, id: Id::of(mode.kind(), b"") }
    }

    #[test]
    fn a_folder_sorts_as_if_a_slash_followed_its_name() {
        let entries = vec![entry("a", Mode::Tree), entry("a.c", Mode::File), entry("a0", Mode::Executable)];
        let data = encode_tree(entries.clone());
        // From `git mktree`.
        assert_eq!(Id::of(Kind::Tree, &data).to_string(), "65ab9fff9ef704382ec18a538a47a0280d19a584");
        assert_eq!(decode_tree(&data), Ok(entries));
    }

    #[test]
    fn no_name_in_a_tree_leads_out_of_it() {
        for name in ["", ".", "..", "a/b"] {
            assert!(decode_tree(&encode_tree(vec![entry(name, Mode::File)])).is_err(), "{name}");
        }
        assert!(decode_tree(&encode_tree(vec![entry("a", Mode::Link), entry("a", Mode::Tree)])).is_err());
    }
}
