//! Every setting: where it stands, and what it may be.

use std::ops::RangeInclusive;
use std::time::Duration;

use libp2p::{Multiaddr, multiaddr::Protocol};
use toml_edit::Value;

use super::{RateLimit, Settings};
use crate::format::erasure::MAX_K;
use crate::policy::{placement::Placement, schedule::Policy};
use crate::store::units;

/// The error is the fix.
type Fix<T> = Result<T, String>;
type Setter = fn(&mut Settings, &Value) -> Fix<()>;

macro_rules! keys {
    ($($section:literal . $key:literal => $($field:ident).+ = $read:expr,)*) => {
        &[$(($section, $key, |settings, value| $read(value).map(|read| settings.$($field).+ = read)),)*]
    };
}

pub(super) const KEYS: &[(&str, &str, Setter)] = keys! {
    "network"."listen" => listen = |value| listen(value).map(Some),
    "network"."announce" => announce = announce,
    "network"."relay" => relay = switch,
    "network"."relay_limit" => relay_limit = rate_limit,
    "network"."mdns" => mdns = switch,
    "network"."upnp" => upnp = switch,
    "network"."upload_limit" => upload_limit = rate_limit,
    "network"."download_limit" => download_limit = rate_limit,
    "backup"."interval" => interval = |value| unless(value, "manual", period),
    "backup"."after_change" => after_change = |value| unless(value, "never", period),
    "backup"."cache_size" => cache_size = size,
    "backup"."checkpoint_size" => checkpoint_size = size,
    "redundancy"."k" => k = |value| unless(value, "auto", |value| whole(value, 1..=MAX_K.into()).map(|k| k as u8)),
    "redundancy"."max_loss_probability" => thresholds.max_loss = probability,
    "redundancy"."max_restore_time" => thresholds.max_restore = |value| duration(value).map(|time| time.as_secs_f64()),
    "redundancy"."restore_delay" => thresholds.restore_delay = |value| duration(value).map(|time| time.as_secs_f64()),
    "redundancy"."peer_lifetime" => thresholds.lifetime = |value| period(value).map(|time| time.as_secs_f64()),
    "redundancy"."max_redundancy" => thresholds.max_redundancy = |value| number(value, 1.0..=255.0),
    "scheduling"."policy" => policy = |value| choice(value, &Policy::NAMES),
    "scheduling"."window" => window = period,
    "scheduling"."placement" => placement = |value| choice(value, &Placement::NAMES),
    "maintenance"."probe_interval" => probe_interval = period,
    "maintenance"."audit_interval" => audit_interval = period,
    "maintenance"."peer_timeout" => peer_timeout = period,
    "maintenance"."drill_interval" => drill_interval = |value| unless(value, "never", period),
    "hooks"."before_backup" => hooks.before_backup = command,
    "hooks"."after_backup" => hooks.after_backup = command,
    "hooks"."on_alert" => hooks.on_alert = command,
    "hooks"."webhook" => hooks.webhook = url,
    "hooks"."timeout" => hooks.timeout = period,
    "hooks"."stale_after" => hooks.stale_after = period,
    "web"."listen" => web_listen = |value| unless(value, "none", loopback),
    "retention"."last" => retention.last = count,
    "retention"."hourly" => retention.hourly = count,
    "retention"."daily" => retention.daily = count,
    "retention"."weekly" => retention.weekly = count,
    "retention"."monthly" => retention.monthly = count,
    "retention"."yearly" => retention.yearly = count,
    "hosting"."path" => hosting_path = path,
    "hosting"."delete_delay" => delete_delay = duration,
    "hosting"."grace_period" => grace_period = duration,
};

/// A value with or without quotes means the same.
fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.value().trim().to_owned(),
        Value::Integer(number) => number.value().to_string(),
        Value::Float(number) => number.value().to_string(),
        Value::Boolean(switch) => switch.value().to_string(),
        _ => String::new(),
    }
}

fn texts(value: &Value) -> Vec<String> {
    value.as_array().map_or_else(|| vec![text(value)], |array| array.iter().map(text).collect())
}

fn unless<T>(value: &Value, word: &str, read: impl Fn(&Value) -> Fix<T>) -> Fix<Option<T>> {
    match text(value).eq_ignore_ascii_case(word) {
        true => Ok(None),
        false => read(value).map(Some).map_err(|fix| format!("{fix}, or \"{word}\"")),
    }
}

fn switch(value: &Value) -> Fix<bool> {
    match text(value).to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err("write true or false".into()),
    }
}

fn number(value: &Value, range: RangeInclusive<f64>) -> Fix<f64> {
    let read = text(value).parse().ok().filter(|number| range.contains(number));
    read.ok_or_else(|| format!("write a number from {} to {}", range.start(), range.end()))
}

fn whole(value: &Value, range: RangeInclusive<u32>) -> Fix<u32> {
    let read = text(value).parse().ok().filter(|number| range.contains(number));
    read.ok_or_else(|| format!("write a whole number from {} to {}", range.start(), range.end()))
}

fn count(value: &Value) -> Fix<u32> {
    whole(value, 0..=100_000)
}

fn probability(value: &Value) -> Fix<f64> {
    number(value, f64::MIN_POSITIVE..=1.0)
        .map_err(|_| "write a probability above 0 and up to 1, such as 1e-4".into())
}

fn size(value: &Value) -> Fix<u64> {
    units::size(&text(value))
}

fn duration(value: &Value) -> Fix<Duration> {
    units::duration(&text(value))
}

/// A duration that something repeats at or is divided by.
fn period(value: &Value) -> Fix<Duration> {
    duration(value).and_then(|time| {
        if time.as_millis() >= 100 { Ok(time) } else { Err("write at least \"100ms\"".into()) }
    })
}

fn path(value: &Value) -> Fix<String> {
    value
        .as_str()
        .filter(|path| !path.is_empty())
        .map(str::to_owned)
        .ok_or_else(|| "write a folder's path in quotes".into())
}

fn command(value: &Value) -> Fix<Option<String>> {
    let command = value.as_str().ok_or("write a shell command in quotes")?.trim();
    Ok((!command.is_empty()).then(|| command.to_owned()))
}

fn url(value: &Value) -> Fix<Option<String>> {
    let is_web = |uri: ureq::http::Uri| {
        matches!(uri.scheme_str(), Some("http" | "https")) && uri.host().is_some()
    };
    let url = command(value)
        .ok()
        .filter(|url| url.as_ref().is_none_or(|url| url.parse().is_ok_and(is_web)));
    url.ok_or_else(|| "write an address that starts with https:// or http://".into())
}

fn loopback(value: &Value) -> Fix<std::net::SocketAddr> {
    let read = text(value).replace("localhost:", "127.0.0.1:").parse().ok();
    read.filter(|address: &std::net::SocketAddr| address.ip().is_loopback())
        .ok_or_else(|| "write a loopback address and a port, such as \"127.0.0.1:8642\"".into())
}

fn choice<T: Copy>(value: &Value, names: &[(&str, T)]) -> Fix<T> {
    let typed = text(value).to_lowercase().replace(['_', ' '], "-");
    let all = || names.iter().map(|(name, _)| format!("\"{name}\"")).collect::<Vec<_>>().join(", ");
    names
        .iter()
        .find(|(name, _)| *name == typed)
        .map(|(_, choice)| *choice)
        .ok_or_else(|| format!("write one of {}", all()))
}

fn addresses(value: &Value, takes_names: bool) -> Option<Vec<Multiaddr>> {
    let usable = |address: &Multiaddr| {
        let parts: Vec<_> = address.iter().collect();
        let is_name =
            matches!(parts[..], [Protocol::Dns(_) | Protocol::Dns4(_) | Protocol::Dns6(_), ..]);
        (matches!(parts[..], [Protocol::Ip4(_) | Protocol::Ip6(_), ..]) || (is_name && takes_names))
            && matches!(parts[..], [_, Protocol::Tcp(_)] | [_, Protocol::Udp(_), Protocol::QuicV1])
    };
    texts(value).iter().map(|text| text.parse().ok().filter(usable)).collect()
}

fn listen(value: &Value) -> Fix<Vec<Multiaddr>> {
    addresses(value, false).ok_or_else(|| {
        r#"write addresses such as ["/ip4/0.0.0.0/udp/4242/quic-v1", "/ip4/0.0.0.0/tcp/4242"]"#
            .into()
    })
}

fn announce(value: &Value) -> Fix<Vec<Multiaddr>> {
    addresses(value, true)
        .ok_or_else(|| r#"write addresses such as ["/dns/home.example.org/tcp/4242"]"#.into())
}

/// A rate, or a list such as `["08:00-23:00 1MB/s", "none"]`.
fn rate_limit(value: &Value) -> Fix<RateLimit> {
    let minute = |clock: &str| {
        let (hour, minute) = clock.trim().split_once(':')?;
        let (hour, minute) =
            (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok().filter(|minute| *minute < 60)?);
        Some(u16::from(hour) * 60 + u16::from(minute)).filter(|minute| *minute <= 1440)
    };
    let period = |line: &str| {
        let (from, rest) = line.split_once(['-', '–'])?;
        let (to, rate) = rest.trim_start().split_once(' ')?;
        Some((minute(from)?, minute(to)?, units::rate(rate)))
    };
    let mut limit = RateLimit::default();
    for line in texts(value) {
        if line.contains(':') {
            let (from, to, rate) =
                period(&line).ok_or("write hours and a rate, such as \"08:00-23:00 1MB/s\"")?;
            limit.periods.push((from, to, rate?));
        } else {
            limit.otherwise = units::rate(&line)?;
        }
    }
    Ok(limit)
}
