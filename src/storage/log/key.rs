//! The parts that keys are made of. Each is written so that the order of the bytes is the order of the values.
//!
//! A key of several parts is a pair, `(first, rest)`. Every part but the last must show where it ends: a number, an
//! array or a [`Name`].

/// A key of a table, or a part of one.
pub trait KeyPart {
    /// Appends this part to `key`.
    fn write(&self, key: &mut Vec<u8>);
}

/// A key part that a scan can read back.
pub trait ReadKeyPart<'a>: Sized {
    /// Takes this part from the start of `key`. `None` if the bytes are not such a part.
    fn read(key: &mut &'a [u8]) -> Option<Self>;
}

/// The key of a table with one row.
impl KeyPart for () {
    fn write(&self, _: &mut Vec<u8>) {}
}

impl<const N: usize> KeyPart for [u8; N] {
    fn write(&self, key: &mut Vec<u8>) {
        key.extend_from_slice(self);
    }
}

impl<const N: usize> ReadKeyPart<'_> for [u8; N] {
    fn read(key: &mut &[u8]) -> Option<Self> {
        let (part, rest) = key.split_first_chunk()?;
        *key = rest;
        Some(*part)
    }
}

/// Numbers are big-endian. Negative ones sort after all others.
macro_rules! number_parts {
    ($($number:ty),*) => {$(
        impl KeyPart for $number {
            fn write(&self, key: &mut Vec<u8>) {
                key.extend_from_slice(&self.to_be_bytes());
            }
        }

        impl ReadKeyPart<'_> for $number {
            fn read(key: &mut &[u8]) -> Option<Self> {
                ReadKeyPart::read(key).map(Self::from_be_bytes)
            }
        }
    )*};
}

number_parts!(u8, u32, u64, i64);

/// Text as the last part of a key.
impl KeyPart for &str {
    fn write(&self, key: &mut Vec<u8>) {
        key.extend_from_slice(self.as_bytes());
    }
}

impl<'a> ReadKeyPart<'a> for &'a str {
    fn read(key: &mut &'a [u8]) -> Option<Self> {
        str::from_utf8(std::mem::take(key)).ok()
    }
}

/// Text that other parts follow. It must have no NUL, because a NUL ends it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Name<'a>(pub &'a str);

impl KeyPart for Name<'_> {
    fn write(&self, key: &mut Vec<u8>) {
        self.0.write(key);
        key.push(0);
    }
}

impl<'a> ReadKeyPart<'a> for Name<'a> {
    fn read(key: &mut &'a [u8]) -> Option<Self> {
        let end = key.iter().position(|&byte| byte == 0)?;
        let name = str::from_utf8(&key[..end]).ok()?;
        *key = &key[end + 1..];
        Some(Self(name))
    }
}

impl<First: KeyPart, Rest: KeyPart> KeyPart for (First, Rest) {
    fn write(&self, key: &mut Vec<u8>) {
        let (first, rest) = self;
        first.write(key);
        rest.write(key);
    }
}

impl<'a, First: ReadKeyPart<'a>, Rest: ReadKeyPart<'a>> ReadKeyPart<'a> for (First, Rest) {
    fn read(key: &mut &'a [u8]) -> Option<Self> {
        let first = First::read(key)?;
        let rest = Rest::read(key)?;
        Some((first, rest))
    }
}
