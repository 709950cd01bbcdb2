//! The table of every key in `config.toml`.
//!
//! A new setting needs a field in `values.rs`, a line here, and a line in the example file.

use toml_edit::Value;

use super::readers::{self, ValueResult};
use super::values::Settings;

pub(super) struct Key {
    pub section: &'static str,
    pub name: &'static str,
    /// The name of the function that reads its value.
    pub reader: &'static str,
    /// Checks a value and stores it in the key's field.
    pub set: fn(&mut Settings, &Value) -> ValueResult<()>,
}

/// Each line reads `"section"."name" => field of Settings = function in readers`.
macro_rules! keys {
    ($($section:literal . $name:literal => $($field:ident).+ = $reader:ident,)*) => {
        &[$(Key {
            section: $section,
            name: $name,
            reader: stringify!($reader),
            set: |settings, value| {
                settings.$($field).+ = readers::$reader(value)?;
                Ok(())
            },
        },)*]
    };
}

pub(super) const KEYS: &[Key] = keys! {
    "network"."listen" => listen = listen,
    "network"."announce" => announce = announce,
    "network"."relay" => relay = boolean,
    "network"."relay_limit" => relay_limit = rate_limit,
    "network"."relays" => relays = relays,
    "network"."public" => public = boolean,
    "network"."bootstrap" => bootstrap = bootstrap,
    "network"."mdns" => mdns = boolean,
    "network"."upnp" => upnp = boolean,
    "network"."upload_limit" => upload_limit = rate_limit,
    "network"."download_limit" => download_limit = rate_limit,
    "network"."pause_on_metered" => pause_on_metered = boolean,
    "backup"."wait_on_low_battery" => wait_on_low_battery = boolean,
    "backup"."interval" => interval = period_or_manual,
    "backup"."after_change" => after_change = period_or_never,
    "backup"."cache_size" => cache_size = size,
    "backup"."checkpoint_size" => checkpoint_size = size,
    "redundancy"."k" => k = k_or_auto,
    "redundancy"."max_loss_probability" => thresholds.max_loss = probability,
    "redundancy"."max_restore_time" => thresholds.max_restore = duration_in_seconds,
    "redundancy"."restore_delay" => thresholds.restore_delay = duration_in_seconds,
    "redundancy"."peer_lifetime" => thresholds.lifetime = period_in_seconds,
    "redundancy"."max_redundancy" => thresholds.max_redundancy = redundancy,
    "scheduling"."policy" => policy = policy,
    "scheduling"."window" => window = period,
    "scheduling"."placement" => placement = placement,
    "maintenance"."probe_interval" => probe_interval = period,
    "maintenance"."audit_interval" => audit_interval = period,
    "maintenance"."peer_timeout" => peer_timeout = period,
    "maintenance"."drill_interval" => drill_interval = period_or_never,
    "hooks"."before_backup" => hooks.before_backup = command,
    "hooks"."after_backup" => hooks.after_backup = command,
    "hooks"."on_alert" => hooks.on_alert = command,
    "hooks"."webhook" => hooks.webhook = url,
    "hooks"."desktop" => hooks.desktop = boolean,
    "hooks"."timeout" => hooks.timeout = period,
    "hooks"."stale_after" => hooks.stale_after = period,
    "web"."listen" => web_listen = loopback_or_none,
    "retention"."last" => retention.last = count,
    "retention"."hourly" => retention.hourly = count,
    "retention"."daily" => retention.daily = count,
    "retention"."weekly" => retention.weekly = count,
    "retention"."monthly" => retention.monthly = count,
    "retention"."yearly" => retention.yearly = count,
    "hosting"."path" => hosting_path = path,
    "hosting"."max_size" => hosting_cap = size_or_none,
    "hosting"."keep_free" => keep_free = size_or_auto,
    "hosting"."delete_delay" => delete_delay = duration,
    "hosting"."grace_period" => grace_period = duration,
};

impl Settings {
    /// Says what to write instead, if this key cannot have this value.
    pub fn check_value(section: &str, name: &str, value: &Value) -> ValueResult<()> {
        let mut keys = KEYS.iter().filter(|key| (key.section, key.name) == (section, name));
        keys.try_for_each(|key| (key.set)(&mut Self::default(), value))
    }
}
