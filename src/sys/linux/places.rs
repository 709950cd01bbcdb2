//! Where Linux keeps settings, data, caches and disks.

use std::path::PathBuf;

/// Where a home folder has its caches and its trash, as patterns.
pub const CACHES_AND_TRASH: [&str; 5] =
    [".cache", ".local/share/Trash", ".thumbnails", ".var/app/*/cache", "snap/*/common/.cache"];

/// The folder `p2pbackup` inside the XDG folder that `variable` names. If that is not set to an
/// absolute path, `default` is used, relative to the user's home directory.
fn xdg(variable: &str, default: &str) -> Option<PathBuf> {
    let base = match std::env::var_os(variable).map(PathBuf::from) {
        Some(path) if path.is_absolute() => path,
        _ => std::env::home_dir()?.join(default),
    };
    Some(base.join("p2pbackup"))
}

pub fn config_dir() -> Option<PathBuf> {
    xdg("XDG_CONFIG_HOME", ".config")
}

pub fn data_dir() -> Option<PathBuf> {
    xdg("XDG_DATA_HOME", ".local/share")
}

/// Where to look for disks that are plugged in or mounted, each place with a name for people.
pub fn disk_places() -> Vec<(String, PathBuf)> {
    ["/media", "/run/media", "/mnt"].map(|path| (format!("Disks in {path}"), path.into())).into()
}
