//! Where Windows keeps settings, data, caches and disks.

use std::path::PathBuf;

use windows_sys::Win32::Storage::FileSystem::GetLogicalDrives;

/// Where a home folder has its caches, as patterns. The Recycle Bin is not in it.
pub const CACHES_AND_TRASH: [&str; 4] = [
    ".cache",
    "AppData/Local/Temp",
    "AppData/Local/Microsoft/Windows/INetCache",
    "AppData/Local/Packages/*/LocalCache",
];

/// The system's folder that `variable` names, or else `default` in the user's profile.
pub(super) fn system_folder(variable: &str, default: &str) -> Option<PathBuf> {
    let named = std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    named.or_else(|| Some(std::env::home_dir()?.join(default)))
}

pub fn config_dir() -> Option<PathBuf> {
    data_dir()
}

/// It is not the roaming folder, which would copy one identity to several computers.
pub fn data_dir() -> Option<PathBuf> {
    Some(system_folder("LOCALAPPDATA", r"AppData\Local")?.join("p2pbackup"))
}

#[allow(unsafe_code, reason = "this call takes nothing")]
pub fn disk_places() -> Vec<(String, PathBuf)> {
    let drives = unsafe { GetLogicalDrives() };
    let letters = ('A'..='Z').enumerate().filter(|(bit, _)| drives >> bit & 1 == 1);
    letters.map(|(_, it)| (format!("Drive {it}:"), format!(r"{it}:\").into())).collect()
}
