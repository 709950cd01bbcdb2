//! Small pieces of English.

use crate::format::text;

/// "ben", "ben and cat", "ben, cat and dan". A long list is cut short.
pub fn list(names: &[String]) -> String {
    const MOST: usize = 8;
    match names {
        [] => String::new(),
        [only] => only.clone(),
        _ if names.len() > MOST => format!("{} and {} others", names[..MOST - 1].join(", "), names.len() + 1 - MOST),
        [others @ .., last] => format!("{} and {last}", others.join(", ")),
    }
}

/// A word as it must be typed into a shell.
pub fn quoted(word: &str) -> String {
    let word: String = word.chars().map(|c| if text::is_steering(c) { '?' } else { c }).collect();
    match !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_./:@+,".contains(c)) {
        true => word,
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

/// RFC 3339, in UTC.
pub fn timestamp(seconds: i64) -> String {
    let bound = if seconds < 0 { jiff::Timestamp::MIN } else { jiff::Timestamp::MAX };
    jiff::Timestamp::from_second(seconds).unwrap_or(bound).to_string()
}

/// "1 in 12,000", rounded so that it never sounds safer than it is.
pub fn odds(probability: f64) -> String {
    if probability >= 0.5 {
        return "high".into();
    } else if probability < 1e-9 {
        return "under 1 in a billion".into();
    }
    let whole = (1.0 / probability + 1e-6) as u64;
    let step = 10u64.pow(whole.ilog10().saturating_sub(1));
    let digits = (whole / step * step).to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    format!("1 in {}", groups.join(","))
}

/// Reads back what [`timestamp`] wrote.
pub fn seconds_of(timestamp: &str) -> Option<i64> {
    timestamp.parse::<jiff::Timestamp>().ok().map(jiff::Timestamp::as_second)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odds_round_toward_caution() {
        assert_eq!(
            [1e-4, 8.158e-5, 2.03e-2, 1e-12, 1.0].map(odds),
            ["1 in 10,000", "1 in 12,000", "1 in 49", "under 1 in a billion", "high"]
        );
    }

    #[test]
    fn quoting_keeps_a_name_one_word() {
        assert_eq!(["photos", "my photos", "it's; $(x)"].map(quoted), ["photos", "'my photos'", r"'it'\''s; $(x)'"]);
    }
}
