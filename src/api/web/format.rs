//! Numbers and ids as the pages write them.

use crate::insight::HitCounts;

/// A number with commas between its thousands.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// A duration in the units that suit it. Each range ends where rounding would reach the next unit.
pub fn duration(seconds: f64) -> String {
    let whole = seconds.round() as u64;
    match seconds {
        ..0.9995 => format!("{:.0} ms", seconds * 1000.0),
        ..59.5 => format!("{seconds:.1} s"),
        ..3599.5 => format!("{} min {} s", whole / 60, whole % 60),
        _ => format!("{} h {} min", whole / 3600, whole / 60 % 60),
    }
}

/// A duration, or the empty text if it is unknown.
pub fn optional_duration(seconds: Option<f64>) -> String {
    seconds.map(duration).unwrap_or_default()
}

/// An amount with 2 decimal places, or with up to 8 if a small one needs them to show two digits.
pub fn money(amount: f64, currency: &str) -> String {
    let places = if amount > 0.0 { (1.0 - amount.log10().floor()).clamp(2.0, 8.0) as usize } else { 2 };
    format!("{amount:.places$} {currency}")
}

pub fn hit_rate(counts: HitCounts) -> String {
    match counts.percent() {
        Some(percent) => format!("{percent}%"),
        None => "–".into(),
    }
}

/// The first group of a UUID, or the first 32 bytes of another id.
pub fn short_id(id: &str) -> &str {
    if uuid::Uuid::try_parse(id).is_ok() { &id[..8] } else { &id[..id.floor_char_boundary(32)] }
}

/// A constant such as BUILD_FAILURE as words in lower case.
pub fn words(constant: &str) -> String {
    constant.to_ascii_lowercase().replace('_', " ")
}
