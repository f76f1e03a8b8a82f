//! Sizes in bytes, as people write them.

use std::fmt;
use std::str::FromStr;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    /// `GB` is decimal and `GiB` binary. A bare `g` is binary, as it is for Java, Docker and systemd.
    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = |why: &str| format!("{text:?} is not a size: {why}");
        let (number, unit) = super::text::split_quantity(text)
            .ok_or_else(|| wrong("write a number and a unit, such as \"20GiB\" or \"1.5 TB\""))?;
        let unit = unit.to_ascii_lowercase();
        let power = |prefix: &str| ["k", "m", "g", "t", "p"].iter().position(|p| *p == prefix).map(|at| at as i32 + 1);
        let factor = match unit.split_at_checked(1) {
            None if unit.is_empty() => return Err(wrong("it needs a unit, such as MiB or GiB")),
            Some(("b", "" | "yte" | "ytes")) => Some(1.0),
            Some((prefix, "" | "i" | "ib")) => power(prefix).map(|power| 1024f64.powi(power)),
            Some((prefix, "b")) => power(prefix).map(|power| 1000f64.powi(power)),
            _ => None,
        };
        let bytes = number * factor.ok_or_else(|| wrong("the units are B, kB, MB, GB, TB, KiB, MiB, GiB and TiB"))?;
        if bytes > (1u64 << 56) as f64 {
            return Err(wrong("it is above 64 PiB"));
        }
        Ok(Self(bytes.round() as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(5);
        let number = format!("{:.1}", self.0 as f64 / (1u64 << (10 * power)) as f64);
        write!(f, "{} {}", number.trim_end_matches(".0"), ["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power as usize])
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
