//! How values become bytes and back: a version byte, then bincode.

use bincode::Options;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why stored bytes are not a value of their type.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DecodeError {
    #[error("it has version {0}, which this buildyard does not know")]
    UnknownVersion(u8),
    #[error("it ends too early")]
    Truncated,
    #[error("{0}")]
    Malformed(String),
}

impl From<bincode::Error> for DecodeError {
    fn from(error: bincode::Error) -> Self {
        match *error {
            // Reading from memory fails only at its end.
            bincode::ErrorKind::Io(_) => Self::Truncated,
            error => Self::Malformed(error.to_string()),
        }
    }
}

impl From<prost::DecodeError> for DecodeError {
    fn from(error: prost::DecodeError) -> Self {
        Self::Malformed(error.to_string())
    }
}

/// A type that is kept on disk, with a version of its own.
///
/// bincode does not describe itself, so any change to the type's fields, or to those of a type within it, needs a new
/// version. Only a new last variant of an enum does not. Keep a copy of the earlier type with its `impl Stored`, raise
/// [`Self::VERSION`], and convert in [`Self::upgrade`]. The tests below have an example.
pub trait Stored: Serialize + DeserializeOwned {
    const VERSION: u8;

    /// Reads bytes of an earlier version, which begin with `version`. Passing them to [`decode`] for the preceding type
    /// reads all earlier versions, because that type upgrades from its own predecessor.
    fn upgrade(version: u8, _encoded: &[u8]) -> Result<Self, DecodeError> {
        Err(DecodeError::UnknownVersion(version))
    }
}

// Plain values cannot change. A table that outgrows one takes a type of its own, with version 2 and an upgrade.
impl Stored for () {
    const VERSION: u8 = 1;
}

impl Stored for bool {
    const VERSION: u8 = 1;
}

impl Stored for u64 {
    const VERSION: u8 = 1;
}

impl Stored for String {
    const VERSION: u8 = 1;
}

/// Encodes a value in its type's current version.
pub fn encode<T: Stored>(value: &T) -> Vec<u8> {
    let mut bytes = vec![T::VERSION];
    bincode::options().serialize_into(&mut bytes, value).expect("our types serialize, and a vector takes any length");
    bytes
}

/// The number of bytes that `value` would take if it were stored alone.
pub fn encoded_length(value: &impl Serialize) -> u64 {
    1 + bincode::options().serialized_size(value).expect("our types serialize")
}

/// Decodes a value of its type's current version, or upgrades one of an earlier version.
pub fn decode<T: Stored>(encoded: &[u8]) -> Result<T, DecodeError> {
    match *encoded {
        [] => Err(DecodeError::Truncated),
        [version, ref fields @ ..] if version == T::VERSION => Ok(bincode::options().deserialize(fields)?),
        [version, ..] if version < T::VERSION => T::upgrade(version, encoded),
        [version, ..] => Err(DecodeError::UnknownVersion(version)),
    }
}

/// What a table or a record can hold: any [`Stored`] type, or a protobuf message, which needs no version.
pub trait Codec: Sized {
    fn to_stored_bytes(&self) -> Vec<u8>;
    fn from_stored_bytes(encoded: &[u8]) -> Result<Self, DecodeError>;
}

impl<T: Stored> Codec for T {
    fn to_stored_bytes(&self) -> Vec<u8> {
        encode(self)
    }

    fn from_stored_bytes(encoded: &[u8]) -> Result<Self, DecodeError> {
        decode(encoded)
    }
}

/// Checks that `value` is stored as these bytes, given in hex, and that they decode to it. A change that fails this
/// needs a new version.
#[cfg(test)]
#[track_caller]
pub fn assert_stored_as<T: Stored>(value: &T, hex: &str) {
    let bytes = const_hex::decode(hex.replace(' ', "")).unwrap();
    assert_eq!(const_hex::encode(encode(value)), const_hex::encode(&bytes));
    assert_eq!(encode(&decode::<T>(&bytes).unwrap()), bytes);
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde::Deserialize;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct TimerV1 {
        seconds: u32,
    }

    impl Stored for TimerV1 {
        const VERSION: u8 = 1;
    }

    #[derive(Serialize, Deserialize)]
    struct TimerV2 {
        milliseconds: u64,
    }

    impl Stored for TimerV2 {
        const VERSION: u8 = 2;

        fn upgrade(_version: u8, encoded: &[u8]) -> Result<Self, DecodeError> {
            let earlier: TimerV1 = decode(encoded)?;
            Ok(Self { milliseconds: u64::from(earlier.seconds) * 1000 })
        }
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Timer {
        name: String,
        milliseconds: u64,
    }

    impl Stored for Timer {
        const VERSION: u8 = 3;

        fn upgrade(_version: u8, encoded: &[u8]) -> Result<Self, DecodeError> {
            let earlier: TimerV2 = decode(encoded)?;
            Ok(Self { name: "unnamed".into(), milliseconds: earlier.milliseconds })
        }
    }

    #[test]
    fn every_earlier_version_is_upgraded_and_written_back_as_the_current_one() {
        let expected = Timer { name: "unnamed".into(), milliseconds: 2000 };
        for earlier in [encode(&TimerV1 { seconds: 2 }), encode(&TimerV2 { milliseconds: 2000 })] {
            assert_eq!(decode::<Timer>(&earlier).unwrap(), expected);
        }
        assert_stored_as(&expected, "03 07756e6e616d6564 fbd007");
    }

    #[test]
    fn bytes_that_are_no_value_say_why() {
        assert_eq!(decode::<Timer>(&[4, 0, 0]), Err(DecodeError::UnknownVersion(4)));
        assert_eq!(decode::<Timer>(&[0, 0]), Err(DecodeError::UnknownVersion(0)));
        assert_eq!(decode::<Timer>(&[]), Err(DecodeError::Truncated));
        assert_eq!(decode::<Timer>(&[3, 9, b'a']), Err(DecodeError::Truncated));
        assert!(matches!(decode::<TimerV1>(&[1, 2, 3]), Err(DecodeError::Malformed(_))));
    }

    #[test]
    fn plain_values_keep_their_bytes() {
        assert_stored_as(&(), "01");
        assert_stored_as(&true, "01 01");
        assert_stored_as(&300_u64, "01 fb2c01");
        assert_stored_as(&"ab".to_owned(), "01 026162");
        assert_eq!(encoded_length(&"ab"), 4);
    }
}
