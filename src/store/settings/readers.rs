//! Functions that check one TOML value and convert it to the type of a setting.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use libp2p::{Multiaddr, multiaddr::Protocol};
use toml_edit::Value;

use super::rate_limit::{DailyPeriod, RateLimit};
use crate::format::erasure::MAX_K;
use crate::policy::{placement::Placement, schedule::Policy};
use crate::store::units;

/// The error is advice to the user on what to write instead.
pub(super) type ValueResult<T> = Result<T, String>;

const MINUTES_PER_DAY: u16 = 24 * 60;

/// A single value as text, so that it means the same with or without quotes.
fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.value().trim().to_owned(),
        Value::Integer(number) => number.value().to_string(),
        Value::Float(number) => number.value().to_string(),
        Value::Boolean(boolean) => boolean.value().to_string(),
        _ => String::new(),
    }
}

/// The items of an array as text. A single value counts as an array of one.
fn texts(value: &Value) -> Vec<String> {
    match value.as_array() {
        Some(array) => array.iter().map(text).collect(),
        None => vec![text(value)],
    }
}

/// Gives `None` if the value is `keyword`, and otherwise reads it with `read`.
fn keyword_or<T>(
    value: &Value,
    keyword: &str,
    read: impl Fn(&Value) -> ValueResult<T>,
) -> ValueResult<Option<T>> {
    if text(value).eq_ignore_ascii_case(keyword) {
        return Ok(None);
    }
    read(value).map(Some).map_err(|advice| format!("{advice}, or \"{keyword}\""))
}

pub(super) fn boolean(value: &Value) -> ValueResult<bool> {
    match text(value).to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err("write true or false".into()),
    }
}

fn number(value: &Value, range: RangeInclusive<f64>) -> ValueResult<f64> {
    let number = text(value).parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("write a number from {} to {}", range.start(), range.end()))
}

fn whole_number(value: &Value, range: RangeInclusive<u32>) -> ValueResult<u32> {
    let number = text(value).parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("write a whole number from {} to {}", range.start(), range.end()))
}

pub(super) fn count(value: &Value) -> ValueResult<u32> {
    whole_number(value, 0..=100_000)
}

pub(super) fn k_or_auto(value: &Value) -> ValueResult<Option<u8>> {
    keyword_or(value, "auto", |value| whole_number(value, 1..=MAX_K.into()).map(|k| k as u8))
}

pub(super) fn redundancy(value: &Value) -> ValueResult<f64> {
    number(value, 1.0..=255.0)
}

pub(super) fn probability(value: &Value) -> ValueResult<f64> {
    number(value, f64::MIN_POSITIVE..=1.0)
        .map_err(|_| "write a probability above 0 and up to 1, such as 1e-4".into())
}

pub(super) fn size(value: &Value) -> ValueResult<u64> {
    units::size(&text(value))
}

pub(super) fn size_or_none(value: &Value) -> ValueResult<Option<u64>> {
    keyword_or(value, "none", size)
}

pub(super) fn size_or_auto(value: &Value) -> ValueResult<Option<u64>> {
    keyword_or(value, "auto", size)
}

/// Says what is odd about a value that the function named `reader` has accepted.
pub(super) fn slip(reader: &str, value: &Value) -> Option<String> {
    units::missing_unit(&text(value)).filter(|_| reader.starts_with("size"))
}

pub(super) fn duration(value: &Value) -> ValueResult<Duration> {
    units::duration(&text(value))
}

pub(super) fn duration_in_seconds(value: &Value) -> ValueResult<f64> {
    Ok(duration(value)?.as_secs_f64())
}

/// A duration that must not be near zero, because something repeats at it or is divided by it.
pub(super) fn period(value: &Value) -> ValueResult<Duration> {
    let period = duration(value)?;
    if period.as_millis() < 100 {
        return Err("write at least \"100ms\"".into());
    }
    Ok(period)
}

pub(super) fn period_in_seconds(value: &Value) -> ValueResult<f64> {
    Ok(period(value)?.as_secs_f64())
}

pub(super) fn period_or_manual(value: &Value) -> ValueResult<Option<Duration>> {
    keyword_or(value, "manual", period)
}

pub(super) fn period_or_never(value: &Value) -> ValueResult<Option<Duration>> {
    keyword_or(value, "never", period)
}

pub(super) fn path(value: &Value) -> ValueResult<String> {
    match value.as_str() {
        Some(path) if !path.is_empty() => Ok(path.to_owned()),
        _ => Err("write a folder's path in quotes".into()),
    }
}

/// An empty string means no command.
pub(super) fn command(value: &Value) -> ValueResult<Option<String>> {
    let command = value.as_str().ok_or("write a shell command in quotes")?.trim();
    Ok((!command.is_empty()).then(|| command.to_owned()))
}

/// An empty string means no URL.
pub(super) fn url(value: &Value) -> ValueResult<Option<String>> {
    let is_web = |uri: ureq::http::Uri| {
        matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some()
    };
    match value.as_str().map(str::trim) {
        Some("") => Ok(None),
        Some(url) if url.parse().is_ok_and(is_web) => Ok(Some(url.to_owned())),
        _ => Err("write an address that starts with https:// or http://".into()),
    }
}

fn loopback(value: &Value) -> ValueResult<SocketAddr> {
    match text(value).replace("localhost:", "127.0.0.1:").parse::<SocketAddr>() {
        Ok(address) if address.ip().is_loopback() => Ok(address),
        _ => Err("write a loopback address and a port, such as \"127.0.0.1:8642\"".into()),
    }
}

pub(super) fn loopback_or_none(value: &Value) -> ValueResult<Option<SocketAddr>> {
    keyword_or(value, "none", loopback)
}

/// One of the named `choices`. Case is ignored, and `_` or a space may stand for `-`.
fn choice<T: Copy>(value: &Value, choices: &[(&str, T)]) -> ValueResult<T> {
    let typed = text(value).to_lowercase().replace(['_', ' '], "-");
    if let Some((_, choice)) = choices.iter().find(|(name, _)| *name == typed) {
        return Ok(*choice);
    }
    let names: Vec<String> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
    Err(format!("write one of {}", names.join(", ")))
}

pub(super) fn policy(value: &Value) -> ValueResult<Policy> {
    choice(value, &Policy::NAMES)
}

pub(super) fn placement(value: &Value) -> ValueResult<Placement> {
    choice(value, &Placement::NAMES)
}

/// Whether these are a host that `is_host` accepts, followed by TCP or QUIC.
fn is_host_and_port(parts: &[Protocol], is_host: fn(&Protocol) -> bool) -> bool {
    match parts {
        [host, Protocol::Tcp(_)] | [host, Protocol::Udp(_), Protocol::QuicV1] => is_host(host),
        _ => false,
    }
}

/// Gives `None` unless the parts of every address pass the test.
fn addresses(value: &Value, is_usable: impl Fn(&[Protocol]) -> bool) -> Option<Vec<Multiaddr>> {
    let passes = |address: &Multiaddr| is_usable(&address.iter().collect::<Vec<_>>());
    texts(value).iter().map(|text| text.parse().ok().filter(passes)).collect()
}

fn is_ip(host: &Protocol) -> bool {
    matches!(host, Protocol::Ip4(_) | Protocol::Ip6(_))
}

fn is_ip_or_name(host: &Protocol) -> bool {
    is_ip(host) || matches!(host, Protocol::Dns(_) | Protocol::Dns4(_) | Protocol::Dns6(_))
}

pub(super) fn listen(value: &Value) -> ValueResult<Option<Vec<Multiaddr>>> {
    let advice =
        r#"write addresses such as ["/ip4/0.0.0.0/udp/4242/quic-v1", "/ip4/0.0.0.0/tcp/4242"]"#;
    Ok(Some(addresses(value, |parts| is_host_and_port(parts, is_ip)).ok_or(advice)?))
}

pub(super) fn announce(value: &Value) -> ValueResult<Vec<Multiaddr>> {
    let advice = r#"write addresses such as ["/dns/home.example.org/tcp/4242"]"#;
    Ok(addresses(value, |parts| is_host_and_port(parts, is_ip_or_name)).ok_or(advice)?)
}

/// Whether these say where a node is, and then which node it is.
fn is_node(parts: &[Protocol]) -> bool {
    match parts {
        [Protocol::Dnsaddr(_), Protocol::P2p(_)] => true,
        [place @ .., Protocol::P2p(_)] => is_host_and_port(place, is_ip_or_name),
        _ => false,
    }
}

pub(super) fn relays(value: &Value) -> ValueResult<Vec<Multiaddr>> {
    let advice = "write TCP or QUIC addresses that end in the relay's id, such as \
                  [\"/dns/relay.example.org/tcp/4001/p2p/12D3KooW...\"]";
    Ok(addresses(value, is_node).ok_or(advice)?)
}

pub(super) fn bootstrap(value: &Value) -> ValueResult<Vec<Multiaddr>> {
    let advice = "write at least one address, such as [\"/dnsaddr/bootstrap.example.org\"] or \
                  [\"/dns/node.example.org/tcp/4001/p2p/12D3KooW...\"]";
    let is_usable = |parts: &[Protocol]| is_node(parts) || matches!(parts, [Protocol::Dnsaddr(_)]);
    Ok(addresses(value, is_usable).filter(|all| !all.is_empty()).ok_or(advice)?)
}

/// A rate, or a list such as `["08:00-23:00 1MB/s", "none"]`.
pub(super) fn rate_limit(value: &Value) -> ValueResult<RateLimit> {
    let mut limit = RateLimit::default();
    for item in texts(value) {
        if item.contains(':') {
            limit.periods.push(daily_period(&item)?);
        } else {
            limit.otherwise = units::rate(&item)?;
        }
    }
    Ok(limit)
}

/// Reads text such as "08:00-23:00 1MB/s".
fn daily_period(text: &str) -> ValueResult<DailyPeriod> {
    let advice = "write hours and a rate, such as \"08:00-23:00 1MB/s\"";
    let (start, rest) = text.split_once(['-', '–']).ok_or(advice)?;
    let (end, rate) = rest.trim_start().split_once(' ').ok_or(advice)?;
    Ok(DailyPeriod {
        start: minute_of_day(start).ok_or(advice)?,
        end: minute_of_day(end).ok_or(advice)?,
        rate: units::rate(rate)?,
    })
}

/// Reads a time from "00:00" to "24:00".
fn minute_of_day(time: &str) -> Option<u16> {
    let (hour, minute) = time.trim().split_once(':')?;
    let hour: u8 = hour.parse().ok()?;
    let minute: u8 = minute.parse().ok()?;
    let minute_of_day = u16::from(hour) * 60 + u16::from(minute);
    (minute < 60 && minute_of_day <= MINUTES_PER_DAY).then_some(minute_of_day)
}
