//! Lengths of time and dates, as people write them. Dates are UTC.

use std::str::FromStr;
use std::time::Duration;

pub const DAY: Duration = Duration::from_secs(86_400);
/// Longer spans are cut to these thousand years, so that no sum of times can overflow.
const MAX_SPAN_SECONDS: f64 = 1000.0 * 365.0 * 86_400.0;

/// A length of time, which is parsed from text with a unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

fn seconds_per(unit: &str) -> Option<f64> {
    // A capital M could as well be a month.
    if unit == "M" {
        return None;
    }
    match unit.to_ascii_lowercase().as_str() {
        "ms" => Some(0.001),
        "s" | "sec" | "second" | "seconds" => Some(1.0),
        "m" | "min" | "minute" | "minutes" => Some(60.0),
        "h" | "hour" | "hours" => Some(3600.0),
        "d" | "day" | "days" => Some(86_400.0),
        "w" | "week" | "weeks" => Some(7.0 * 86_400.0),
        "y" | "year" | "years" => Some(365.0 * 86_400.0),
        _ => None,
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refusal =
            || format!("{text:?} is not a length of time: write a number and ms, s, m, h, d, w or y, as in \"90d\"");
        let (number, unit) = super::text::split_quantity(text).ok_or_else(refusal)?;
        let seconds = number * seconds_per(unit).ok_or_else(refusal)?;
        Ok(Self(Duration::from_secs_f64(seconds.min(MAX_SPAN_SECONDS))))
    }
}

/// A time in RFC 3339 with milliseconds, so that such texts sort as their times do.
pub fn timestamp(unix_ms: u64) -> String {
    let whole_seconds = prost_types::Timestamp { seconds: (unix_ms / 1000) as i64, nanos: 0 }.to_string();
    format!("{}.{:03}Z", whole_seconds.trim_end_matches('Z'), unix_ms % 1000)
}

/// A date as YYYY-MM-DD, from days since the Unix epoch.
pub fn date(day: u32) -> String {
    let midnight = timestamp(u64::from(day) * DAY.as_millis() as u64);
    midnight.chars().take_while(|&character| character != 'T').collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_need_a_clear_unit() {
        for (text, seconds) in [("90d", 7_776_000), (" 1.5 hours", 5400), ("2W", 1_209_600), ("3000ms", 3)] {
            assert_eq!(text.parse(), Ok(Span(Duration::from_secs(seconds))), "{text}");
        }
        assert!(["90", "3M", "-1d", "d", "1 fortnight"].iter().all(|text| text.parse::<Span>().is_err()));
    }

    #[test]
    fn times_have_a_fixed_width() {
        assert_eq!(timestamp(1_709_164_800_050), "2024-02-29T00:00:00.050Z");
        assert_eq!(date(19_782), "2024-02-29");
    }
}
