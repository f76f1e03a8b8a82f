//! Sizes in bytes, as people write them.

use std::fmt;
use std::str::FromStr;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// The first letters of the units, from the smallest.
const PREFIXES: [&str; 5] = ["k", "m", "g", "t", "p"];
const SHOWN_UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
const MAX_BYTES: u64 = 1 << 56;

/// A number of bytes, which is parsed from text with a unit and shown in a binary unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// The bytes in one `unit`, which is in lower case. `gb` is decimal and `gib` binary. A bare `g` is binary, as it is
/// for Java, Docker and systemd.
fn bytes_per(unit: &str) -> Option<f64> {
    if matches!(unit, "b" | "byte" | "bytes") {
        return Some(1.0);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let power = PREFIXES.iter().position(|known| *known == prefix)? as i32 + 1;
    match suffix {
        "" | "i" | "ib" => Some(1024f64.powi(power)),
        "b" => Some(1000f64.powi(power)),
        _ => None,
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal = |why: &str| format!("{text:?} is not a size: {why}");
        let Some((number, unit)) = super::text::split_quantity(text) else {
            return Err(refusal("write a number and a unit, such as \"20GiB\" or \"1.5 TB\""));
        };
        if unit.is_empty() {
            return Err(refusal("it needs a unit, such as MiB or GiB"));
        }
        let Some(factor) = bytes_per(&unit.to_ascii_lowercase()) else {
            return Err(refusal("the units are B, kB, MB, GB, TB, KiB, MiB, GiB and TiB"));
        };
        let bytes = number * factor;
        if bytes > MAX_BYTES as f64 {
            return Err(refusal("it is above 64 PiB"));
        }
        Ok(Self(bytes.round() as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(bytes) = *self;
        let power = (bytes.max(1).ilog2() as usize / 10).min(SHOWN_UNITS.len() - 1);
        let bytes_per_unit = 1u64 << (10 * power);
        let number = format!("{:.1}", bytes as f64 / bytes_per_unit as f64);
        write!(f, "{} {}", number.trim_end_matches(".0"), SHOWN_UNITS[power])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        let cases = [
            ("20GiB", 20 * GIB),
            ("20g", 20 * GIB),
            (" 20 Gi ", 20 * GIB),
            ("20\u{a0}GB", 20_000_000_000),
            ("1.5 mib", 3 * MIB / 2),
            ("2_000 kB", 2_000_000),
            ("7 bytes", 7),
        ];
        for (text, bytes) in cases {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn ambiguous_sizes_are_refused() {
        for text in ["20", "", "GiB", "-1g", "1,5 GB", "20 gigs", "1.2.3g", "20é", "99999999 PiB"] {
            assert!(text.parse::<Size>().unwrap_err().contains("is not a size"), "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_in_binary_units() {
        let shown = [0, 1023, 1536, 20 * GIB].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1.5 KiB", "20 GiB"]);
    }
}
