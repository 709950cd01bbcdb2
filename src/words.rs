//! Writes counts, sizes, times and odds for people to read.
//!
//! The terminal, the dashboard and alerts all take their figures from here, so that they cannot
//! disagree. Whole sentences about a node's status are in `daemon::wording`.

use crate::format::escape;

/// Writes a number with its noun, such as "1 friend" or "2 friends".
pub fn count(n: impl TryInto<u64>, noun: &str) -> String {
    match n.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        n => format!("{n} {noun}s"),
    }
}

/// Writes a size in decimal units, such as "1.5 GB".
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().si().to_string()
}

/// Writes how much of a total is used or done, such as "1.5 GB of 2.0 GB".
pub fn size_of_total(bytes: u64, total: u64) -> String {
    format!("{} of {}", size(bytes), size(total))
}

/// Writes a share between 0 and 1 as a whole percentage, such as "41%".
pub fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

/// Shortens a snapshot's id to the part that is shown in sentences.
pub fn short_id(id: &str) -> &str {
    id.get(..8).unwrap_or(id)
}

/// Writes a span of time in the one unit that suits it, such as "3 hours".
pub fn span(seconds: f64) -> String {
    let units = [(31_536_000.0, "year"), (86_400.0, "day"), (3600.0, "hour"), (60.0, "minute")];
    let (unit, name) = units
        .into_iter()
        .find(|(unit, _)| seconds >= 1.5 * unit || seconds == *unit)
        .unwrap_or((1.0, "second"));
    count((seconds / unit).round().max(1.0) as u64, name)
}

/// Joins names as in "ben", "ben and cat" or "ben, cat and dan". A long list is cut short.
pub fn list(names: &[String]) -> String {
    const MOST: usize = 8;
    match names {
        [] => String::new(),
        [only] => only.clone(),
        _ if names.len() > MOST => {
            format!("{} and {} others", names[..MOST - 1].join(", "), names.len() + 1 - MOST)
        }
        [others @ .., last] => format!("{} and {last}", others.join(", ")),
    }
}

/// Quotes a word as it must be typed into a shell. Control characters become question marks.
pub fn quoted(word: &str) -> String {
    let word: String =
        word.chars().map(|c| if escape::is_unsafe_to_print(c) { '?' } else { c }).collect();
    let is_plain = |c: char| c.is_alphanumeric() || "-_./:@+,".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word;
    }
    if cfg!(windows) {
        return quoted_for_windows(&word);
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// Double quotes serve both `cmd` and PowerShell, unless one of them would expand what is inside.
/// Then only PowerShell's single quotes will do. It takes curly quotes for straight ones.
fn quoted_for_windows(word: &str) -> String {
    if !word.contains(['$', '`', '%', '"', '\u{201c}', '\u{201d}', '\u{201e}']) {
        return format!("\"{word}\"");
    }
    let times = |it: char| if matches!(it, '\'' | '\u{2018}'..='\u{201b}') { 2 } else { 1 };
    let doubled: String = word.chars().flat_map(|it| std::iter::repeat_n(it, times(it))).collect();
    format!("'{doubled}'")
}

/// Writes seconds since 1970 as an RFC 3339 time in UTC.
pub fn timestamp(seconds: i64) -> String {
    let bound = if seconds < 0 { jiff::Timestamp::MIN } else { jiff::Timestamp::MAX };
    jiff::Timestamp::from_second(seconds).unwrap_or(bound).to_string()
}

/// Rewrites a [`timestamp`] as a date and time in the user's zone. Other text is left as it is.
pub fn local_time(timestamp: &str) -> String {
    let Ok(time) = timestamp.parse::<jiff::Timestamp>() else {
        return timestamp.to_owned();
    };
    jiff::tz::TimeZone::system().to_datetime(time).strftime("%Y-%m-%d %H:%M").to_string()
}

/// The same in `zone`, but without the date if that is today's. `now` is in seconds since 1970.
pub fn recent_time(timestamp: &str, now: i64, zone: &jiff::tz::TimeZone) -> String {
    let (Ok(time), Ok(now)) = (timestamp.parse(), jiff::Timestamp::from_second(now)) else {
        return timestamp.to_owned();
    };
    let time = zone.to_datetime(time);
    let is_today = time.date() == zone.to_datetime(now).date();
    time.strftime(if is_today { "%H:%M" } else { "%Y-%m-%d %H:%M" }).to_string()
}

/// Writes a range of spans, as in "2 hours to 3 days".
pub fn span_range(low: f64, high: f64) -> String {
    let [low, high] = [low, high].map(span);
    if low == high { format!("about {low}") } else { format!("{low} to {high}") }
}

/// Writes a probability as in "1 in 12,000", rounded so that it never sounds safer than it is.
pub fn odds(probability: f64) -> String {
    if probability >= 0.5 {
        return "high".into();
    }
    if probability < 1e-9 {
        return "under 1 in a billion".into();
    }
    let whole = (1.0 / probability + 1e-6) as u64;
    // Two significant digits are kept, and the rest are rounded down.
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
        let in_sh = ["photos", "'my photos'", r"'it'\''s; $(x)'"];
        let on_windows = ["photos", r#""my photos""#, "'it''s; $(x)'"];
        let expected = if cfg!(windows) { on_windows } else { in_sh };
        assert_eq!(["photos", "my photos", "it's; $(x)"].map(quoted), expected);
    }
}
