//! Where Windows keeps settings, data, caches and disks.

use std::path::PathBuf;

use windows_sys::Win32::Storage::FileSystem::GetLogicalDrives;

use crate::format::tree;

/// Where a home folder has its caches, as patterns. The Recycle Bin is not in it.
pub const CACHES_AND_TRASH: [&str; 3] =
    [".cache", "AppData/Local/Temp", "AppData/Local/Microsoft/Windows/INetCache"];

/// What Windows keeps at the top of a drive. Users may read none of it but their deleted files.
const AT_TOP_OF_DRIVE: [&str; 6] = [
    "$recycle.bin",
    "system volume information",
    "dumpstack.log.tmp",
    "hiberfil.sys",
    "pagefile.sys",
    "swapfile.sys",
];
/// How the paths of a user's registry start. It is locked for as long as they are logged on.
const REGISTRY: [&str; 2] = ["ntuser.dat", "appdata/local/microsoft/windows/usrclass.dat"];

/// Whether a backup could never read something, and so would name it as skipped for ever. Paths are
/// whole, tidy and in lower case.
pub(super) fn is_systems_own(path: &[u8], home: Option<&[u8]>) -> bool {
    let (directory, name) = tree::split(path);
    let is_at_top = matches!(directory, [_, b':']);
    let in_home = home.and_then(|home| tree::below(home, path)).unwrap_or_default();
    let is_registry = |start: &&str| {
        in_home.strip_prefix(start.as_bytes()).is_some_and(|rest| !rest.contains(&b'/'))
    };
    (is_at_top && AT_TOP_OF_DRIVE.iter().any(|own| own.as_bytes() == name))
        || REGISTRY.iter().any(is_registry)
}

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
