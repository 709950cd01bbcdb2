//! Parses sizes, durations and rates, in the spellings that people use.
//!
//! Each error is advice to the user on what to write instead.

use std::time::Duration;

const SECONDS_PER_DAY: f64 = 86_400.0;
const SECONDS_PER_YEAR: f64 = 365.0 * SECONDS_PER_DAY;
/// The lowest rate limit that is accepted, in bytes a second.
const MIN_RATE: f64 = 10_000.0;

/// The short and long name of each prefix. Its index is its power of 1000 or of 1024.
const DECIMAL_PREFIXES: [[&str; 2]; 6] =
    [["", ""], ["k", "kilo"], ["m", "mega"], ["g", "giga"], ["t", "tera"], ["p", "peta"]];
const BINARY_PREFIXES: [[&str; 2]; 6] =
    [["", ""], ["ki", "kibi"], ["mi", "mebi"], ["gi", "gibi"], ["ti", "tebi"], ["pi", "pebi"]];

/// Splits text into its leading number and the rest. A comma counts as part of the number and
/// makes it invalid, because "1,500" means different things in different countries.
fn split_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim_start();
    let end = text.find(|c: char| !c.is_ascii_digit() && !".,_".contains(c)).unwrap_or(text.len());
    let number = text[..end].replace('_', "").parse().ok()?;
    Some((number, text[end..].trim_start()))
}

/// Removes the first of `suffixes` that the text ends with.
fn strip_any_suffix<'a>(text: &'a str, suffixes: &[&str]) -> Option<&'a str> {
    suffixes.iter().find_map(|suffix| text.strip_suffix(suffix))
}

/// The factor that a lowercase prefix such as "k" or "mebi" stands for.
fn multiplier(prefix: &str) -> Option<f64> {
    let power_in = |prefixes: &[[&str; 2]]| {
        prefixes.iter().position(|names| names.contains(&prefix)).map(|power| power as i32)
    };
    let decimal = power_in(&DECIMAL_PREFIXES).map(|power| 1000f64.powi(power));
    let binary = power_in(&BINARY_PREFIXES).map(|power| 1024f64.powi(power));
    decimal.or(binary)
}

/// Parses a number of bytes, such as "500 MB", "1.5GiB", "2g" or "100 gigabytes".
pub fn size(text: &str) -> Result<u64, String> {
    match parse_bytes(text) {
        Some(bytes) if bytes < 2f64.powi(62) => Ok(bytes.round() as u64),
        _ => Err("write a size such as \"500MB\" or \"1.5GiB\"".into()),
    }
}

/// A warning if the text is a bare number that is too small to be meant as bytes. Scripts pass
/// larger ones on purpose, and zero needs no unit.
pub fn missing_unit(text: &str) -> Option<String> {
    let (number, unit) = split_number(text)?;
    let is_slip = unit.trim().is_empty() && number > 0.0 && number < 100_000.0;
    is_slip.then(|| format!("{number} has no unit, so it means bytes; you may mean {number}GB"))
}

fn parse_bytes(text: &str) -> Option<f64> {
    let (number, unit) = split_number(text)?;
    let unit = unit.trim().to_lowercase();
    let prefix = strip_any_suffix(&unit, &["bytes", "byte", "b"]).unwrap_or(&unit);
    Some(number * multiplier(prefix)?)
}

/// Parses a duration such as "90s", "1h 30m", "2 weeks" or "1.5y". A year is 365 days, and a month
/// is 30.
pub fn duration(text: &str) -> Result<Duration, String> {
    let advice =
        || "write a duration such as \"30s\", \"15m\", \"6h\", \"14d\" or \"2y\"".to_owned();
    let mut rest = text.trim();
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    let mut seconds = 0.0;
    loop {
        let (number, tail) = split_number(rest).ok_or_else(advice)?;
        let unit_length = tail.find(|c: char| !c.is_alphabetic()).unwrap_or(tail.len());
        let (unit, tail) = tail.split_at(unit_length);
        if unit == "M" {
            return Err("\"M\" could be minutes or months: write \"min\" or \"months\"".into());
        }
        seconds += number * seconds_per_unit(unit).ok_or_else(advice)?;
        rest = tail.trim_start_matches([',', ' ']);
        if rest.is_empty() {
            break;
        }
    }
    if seconds <= 1000.0 * SECONDS_PER_YEAR {
        Ok(Duration::from_secs_f64(seconds))
    } else {
        Err("the most is 1000 years".into())
    }
}

fn seconds_per_unit(unit: &str) -> Option<f64> {
    Some(match unit.to_lowercase().as_str() {
        "ms" | "msec" | "millisecond" | "milliseconds" => 1e-3,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => SECONDS_PER_DAY,
        "w" | "wk" | "week" | "weeks" => 7.0 * SECONDS_PER_DAY,
        "mo" | "month" | "months" => 30.0 * SECONDS_PER_DAY,
        "y" | "yr" | "yrs" | "year" | "years" => SECONDS_PER_YEAR,
        _ => return None,
    })
}

/// Parses a rate such as "2MB/s", "16Mbit/s" or "16 Mbps" into bytes a second. "none" gives `None`.
pub fn rate(text: &str) -> Result<Option<f64>, String> {
    if ["none", "unlimited", "off"].contains(&text.trim().to_lowercase().as_str()) {
        return Ok(None);
    }
    match parse_bytes_per_second(text) {
        Some(rate) if rate >= MIN_RATE => Ok(Some(rate)),
        Some(_) => Err("the least is \"10kB/s\"; for no limit write \"none\"".into()),
        None => Err("write a rate such as \"2MB/s\" or \"16Mbit/s\", or \"none\"".into()),
    }
}

fn parse_bytes_per_second(text: &str) -> Option<f64> {
    let (number, unit) = split_number(text)?;
    let lowercase = unit.trim().to_ascii_lowercase();
    let size_unit = strip_any_suffix(&lowercase, &["/sec", "/s", "ps"]).unwrap_or(&lowercase);
    if let Some(prefix) = strip_any_suffix(size_unit, &["bits", "bit"]) {
        return Some(number * multiplier(prefix)? / 8.0);
    }
    // "Mbps", "mbps" and "Mb/s" are bits; "MBps", "MB/s" and "mb/s" are bytes.
    let prefix = size_unit.strip_suffix('b').unwrap_or(size_unit);
    let has_small_b = unit.get(prefix.len()..)?.starts_with('b');
    let is_bits =
        has_small_b && (lowercase.ends_with("ps") || unit.starts_with(char::is_uppercase));
    let amount = number * multiplier(prefix)?;
    Some(if is_bits { amount / 8.0 } else { amount })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_their_usual_spellings() {
        for (text, bytes) in [
            ("1GiB", 1 << 30),
            ("1 gib", 1 << 30),
            ("1.5 GB", 1_500_000_000),
            ("2G", 2_000_000_000),
            ("7", 7),
            ("3 megabytes", 3_000_000),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "-1GB", "1,5 GB", "1 GiBs", "9999999PB", "GB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_take_their_usual_spellings() {
        for (text, seconds) in [
            ("90s", 90),
            ("1h 30m", 5400),
            ("1h30min", 5400),
            ("2 Weeks", 1_209_600),
            ("2y", 730 * 86_400),
            ("0.5d", 43_200),
            ("0", 0),
        ] {
            assert_eq!(duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["", "5", "1M", "-1h", "soon", "99999y"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn rates_tell_bits_from_bytes() {
        for text in ["2MB/s", "16Mbit/s", "16 Mbps", "16mbps", "16Mb/s", "2 mb/s", "2MBps", "2M"] {
            assert_eq!(rate(text), Ok(Some(2e6)), "{text}");
        }
        assert_eq!(rate("None"), Ok(None));
        assert!(rate("0").is_err() && rate("fast").is_err());
    }
}
