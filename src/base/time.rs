//! Lengths of time and dates, as people write them. Dates are UTC.

use std::str::FromStr;
use std::time::Duration;

pub const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong =
            || format!("{text:?} is not a length of time: write a number and ms, s, m, h, d, w or y, as in \"90d\"");
        let (number, unit) = super::text::split_quantity(text).ok_or_else(wrong)?;
        // A capital M could as well be a month.
        let seconds = match if unit == "M" { String::new() } else { unit.to_ascii_lowercase() }.as_str() {
            "ms" => 0.001,
            "s" | "sec" | "second" | "seconds" => 1.0,
            "m" | "min" | "minute" | "minutes" => 60.0,
            "h" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 7.0 * 86_400.0,
            "y" | "year" | "years" => 365.0 * 86_400.0,
            _ => return Err(wrong()),
        };
        // A thousand years, so that no sum of times can overflow.
        Ok(Self(Duration::from_secs_f64((number * seconds).min(1000.0 * 365.0 * 86_400.0))))
    }
}

/// RFC 3339 with milliseconds, so that such texts sort as their times do.
pub fn timestamp(unix_ms: u64) -> String {
    let whole = prost_types::Timestamp { seconds: (unix_ms / 1000) as i64, nanos: 0 }.to_string();
    format!("{}.{:03}Z", whole.trim_end_matches('Z'), unix_ms % 1000)
}

/// YYYY-MM-DD, from days since the Unix epoch.
pub fn date(day: u32) -> String {
    timestamp(u64::from(day) * DAY.as_millis() as u64).chars().take_while(|&c| c != 'T').collect()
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
