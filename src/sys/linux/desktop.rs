//! What the desktop's services say and show: a metered connection, the battery, and notifications.
//!
//! They are all reached over D-Bus, through systemd's `busctl`. Where that, the bus or a service is
//! missing, the system has simply not told us.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::sys::conditions::{Conditions, LOW_BATTERY_PERCENT};

const ANSWER_TIME: Duration = Duration::from_secs(3);
const NETWORK_MANAGER: [&str; 3] = [
    "org.freedesktop.NetworkManager",
    "/org/freedesktop/NetworkManager",
    "org.freedesktop.NetworkManager",
];
/// UPower's sum of all the batteries that power the computer.
const BATTERY: [&str; 3] = [
    "org.freedesktop.UPower",
    "/org/freedesktop/UPower/devices/DisplayDevice",
    "org.freedesktop.UPower.Device",
];
const NOTIFICATIONS: [&str; 3] = [
    "org.freedesktop.Notifications",
    "/org/freedesktop/Notifications",
    "org.freedesktop.Notifications",
];

/// Whether the bus that `variable` names may be there. `usual` is its socket if that is not set.
fn has_bus(variable: &str, usual: Option<PathBuf>) -> bool {
    let Ok(address) = std::env::var(variable) else {
        return usual.is_some_and(|socket| socket.exists());
    };
    let path = address.strip_prefix("unix:path=").and_then(|rest| rest.split([',', ';']).next());
    path.is_none_or(|path| path.contains('%') || Path::new(path).exists())
}

/// Returns what the command prints, if it succeeds.
async fn busctl(arguments: &[&[&str]]) -> Option<String> {
    let mut command = tokio::process::Command::new("busctl");
    command.args(arguments.concat()).stdin(Stdio::null()).kill_on_drop(true);
    let output = tokio::time::timeout(ANSWER_TIME, command.output()).await.ok()?.ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Reads properties that are numbers. Each comes on a line, after the letter of its type.
async fn numbers(object: [&str; 3], names: &[&str]) -> Vec<f64> {
    let answer = busctl(&[&["--system", "get-property"], &object, names]).await;
    let number = |line: &str| line.split_once(' ')?.1.parse().ok();
    answer.unwrap_or_default().lines().filter_map(number).collect()
}

pub async fn conditions() -> Conditions {
    if !has_bus("DBUS_SYSTEM_BUS_ADDRESS", Some("/run/dbus/system_bus_socket".into())) {
        return Conditions::default();
    }
    let (network, battery) = tokio::join!(
        numbers(NETWORK_MANAGER, &["Metered"]),
        numbers(BATTERY, &["State", "Percentage"])
    );
    Conditions {
        // These are "yes" and "guessed to be", as for a phone's hotspot.
        is_metered: matches!(network[..], [1.0 | 3.0]),
        // These are "discharging" and "empty".
        is_battery_low: matches!(battery[..], [2.0 | 3.0, left] if left <= LOW_BATTERY_PERCENT),
    }
}

/// Whether this user may have a desktop to show notifications on.
pub fn has_desktop() -> bool {
    let usual = std::env::var_os("XDG_RUNTIME_DIR").map(|dir| Path::new(&dir).join("bus"));
    has_bus("DBUS_SESSION_BUS_ADDRESS", usual)
}

/// Returns false if there is nobody to show it to, as while the user is logged out.
pub async fn notify(text: &str) -> bool {
    // Some desktops read the body as markup.
    let body = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    // The program, the notification to replace, the icon, the title, the body, no buttons, no
    // hints, and the usual time.
    let values = ["p2pbackup", "0", "p2pbackup", "p2pbackup", &body, "0", "0", "-1"];
    let call = ["Notify", "susssasa{sv}i"];
    has_desktop()
        && busctl(&[&["--user", "--", "call"], &NOTIFICATIONS, &call, &values]).await.is_some()
}

/// Opens an address in the user's browser. Does nothing if there is no desktop.
pub fn open_on_desktop(url: &str) -> io::Result<()> {
    if ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|name| std::env::var_os(name).is_some()) {
        Command::new("xdg-open").arg(url).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    }
    Ok(())
}
