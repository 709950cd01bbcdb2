//! Sizes, durations and rates, in the spellings that people use.

use std::time::Duration;

const YEAR: f64 = 365.0 * 86_400.0;

fn split_number(text: &str) -> Option<(f64, &str)> {
    let text = text.trim_start();
    let end = text.find(|c: char| !c.is_ascii_digit() && !".,_".contains(c)).unwrap_or(text.len());
    Some((text[..end].replace('_', "").parse().ok()?, text[end..].trim_start()))
}

/// "500 MB", "1.5GiB", "2g", "100 gigabytes".
pub fn size(text: &str) -> Result<u64, String> {
    let parse = || {
        let (number, unit) = split_number(text)?;
        let unit = unit.trim().to_lowercase();
        let prefix =
            ["bytes", "byte", "b"].iter().find_map(|end| unit.strip_suffix(end)).unwrap_or(&unit);
        Some(number * multiplier(prefix)?).filter(|bytes| *bytes < 2f64.powi(62))
    };
    parse()
        .map(|bytes| bytes.round() as u64)
        .ok_or_else(|| "write a size such as \"500MB\" or \"1.5GiB\"".into())
}

fn multiplier(prefix: &str) -> Option<f64> {
    let decimal =
        [["", ""], ["k", "kilo"], ["m", "mega"], ["g", "giga"], ["t", "tera"], ["p", "peta"]];
    let binary =
        [["", ""], ["ki", "kibi"], ["mi", "mebi"], ["gi", "gibi"], ["ti", "tebi"], ["pi", "pebi"]];
    let power = |names: &[[&str; 2]]| {
        names.iter().position(|name| name.contains(&prefix)).map(|power| power as i32)
    };
    power(&decimal)
        .map(|power| 1000f64.powi(power))
        .or(power(&binary).map(|power| 1024f64.powi(power)))
}

/// "90s", "1h 30m", "2 weeks", "1.5y". A year is 365 days and a month 30.
pub fn duration(text: &str) -> Result<Duration, String> {
    let advice =
        || "write a duration such as \"30s\", \"15m\", \"6h\", \"14d\" or \"2y\"".to_owned();
    let (mut rest, mut seconds) = (text.trim(), 0.0);
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    loop {
        let (number, tail) = split_number(rest).ok_or_else(advice)?;
        let (unit, tail) =
            tail.split_at(tail.find(|c: char| !c.is_alphabetic()).unwrap_or(tail.len()));
        if unit == "M" {
            return Err("\"M\" could be minutes or months: write \"min\" or \"months\"".into());
        }
        seconds += number
            * match unit.to_lowercase().as_str() {
                "ms" | "msec" | "millisecond" | "milliseconds" => 1e-3,
                "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
                "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
                "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
                "d" | "day" | "days" => 86_400.0,
                "w" | "wk" | "week" | "weeks" => 7.0 * 86_400.0,
                "mo" | "month" | "months" => 30.0 * 86_400.0,
                "y" | "yr" | "yrs" | "year" | "years" => YEAR,
                _ => return Err(advice()),
            };
        rest = tail.trim_start_matches([',', ' ']);
        if rest.is_empty() {
            return if seconds <= 1000.0 * YEAR {
                Ok(Duration::from_secs_f64(seconds))
            } else {
                Err("the most is 1000 years".into())
            };
        }
    }
}

/// Bytes a second, from "2MB/s", "16Mbit/s" or "16 Mbps"; `None` for "none".
pub fn rate(text: &str) -> Result<Option<f64>, String> {
    if ["none", "unlimited", "off"].contains(&text.trim().to_lowercase().as_str()) {
        return Ok(None);
    }
    let parse = || {
        let (number, unit) = split_number(text)?;
        let lower = unit.trim().to_ascii_lowercase();
        let amount =
            ["/sec", "/s", "ps"].iter().find_map(|end| lower.strip_suffix(end)).unwrap_or(&lower);
        let (prefix, bits) = match amount.strip_suffix("bits").or(amount.strip_suffix("bit")) {
            Some(prefix) => (prefix, true),
            // "Mbps", "mbps" and "Mb/s" are bits; "MBps", "MB/s" and "mb/s" are bytes.
            None => {
                let prefix = amount.strip_suffix('b').unwrap_or(amount);
                let small_b = unit.get(prefix.len()..)?.starts_with('b');
                (prefix, small_b && (lower.ends_with("ps") || unit.starts_with(char::is_uppercase)))
            }
        };
        Some(number * multiplier(prefix)? / if bits { 8.0 } else { 1.0 })
    };
    match parse() {
        Some(rate) if rate >= 10_000.0 => Ok(Some(rate)),
        Some(_) => Err("the least is \"10kB/s\"; for no limit write \"none\"".into()),
        None => Err("write a rate such as \"2MB/s\" or \"16Mbit/s\", or \"none\"".into()),
    }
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
