//! Asks Windows about a file, without following a link or fetching anything from a cloud.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;
use std::path::Path;

use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_ATTRIBUTE_DIRECTORY, FILE_ATTRIBUTE_HIDDEN,
    FILE_ATTRIBUTE_OFFLINE, FILE_ATTRIBUTE_READONLY, FILE_ATTRIBUTE_RECALL_ON_DATA_ACCESS,
    FILE_ATTRIBUTE_REPARSE_POINT, FILE_ATTRIBUTE_SYSTEM, FILE_ATTRIBUTE_TAG_INFO, FILE_BASIC_INFO,
    FILE_FLAG_BACKUP_SEMANTICS, FILE_FLAG_OPEN_NO_RECALL, FILE_FLAG_OPEN_REPARSE_POINT,
    FILE_INFO_BY_HANDLE_CLASS, FILE_READ_ATTRIBUTES, FileAttributeTagInfo, FileBasicInfo,
    GetFileInformationByHandle, GetFileInformationByHandleEx,
};

use super::calls::succeeded;
use crate::format::tree::{self, Entry, EntryKind};
use crate::sys::marks;
use crate::sys::stat::Raw;

/// The marks of an entry, and the attributes that they stand for.
pub const MARKS: [(u32, u32); 3] = [
    (marks::HIDDEN, FILE_ATTRIBUTE_HIDDEN),
    (marks::SYSTEM, FILE_ATTRIBUTE_SYSTEM),
    (marks::READ_ONLY, FILE_ATTRIBUTE_READONLY),
];
/// Windows counts time in these, from 1601.
pub const TICKS_PER_SECOND: i64 = 10_000_000;
pub const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;

/// A reparse tag with this bit makes a link. Others mark files that are compressed, deduplicated or
/// synced with a cloud, which are read like any other.
const NAME_SURROGATE: u32 = 0x2000_0000;
const JUNCTION_TAG: u32 = 0xa000_0003;
/// The aliases of Store apps, and sockets. Neither can be opened as a file.
const TAGS_WITHOUT_CONTENTS: [u32; 2] = [0x8000_001b, 0x8000_0023];
const IN_CLOUD: u32 = FILE_ATTRIBUTE_RECALL_ON_DATA_ACCESS | FILE_ATTRIBUTE_OFFLINE;

/// Opens a file, directory or link itself, for rights that do not touch its contents.
pub fn open_itself(path: &Path, rights: u32) -> io::Result<File> {
    let how = FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OPEN_REPARSE_POINT | FILE_FLAG_OPEN_NO_RECALL;
    OpenOptions::new().access_mode(rights | FILE_READ_ATTRIBUTES).custom_flags(how).open(path)
}

/// Opens what a path leads to, even a directory.
pub fn open_target(path: &Path, rights: u32) -> io::Result<File> {
    OpenOptions::new().access_mode(rights).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)
}

/// # Safety
/// `T` must be the structure of `class`.
#[allow(unsafe_code)]
unsafe fn information<T: Default>(file: &File, class: FILE_INFO_BY_HANDLE_CLASS) -> io::Result<T> {
    let mut answer = T::default();
    let (place, size) = ((&raw mut answer).cast(), size_of::<T>() as u32);
    succeeded(unsafe { GetFileInformationByHandleEx(file.as_raw_handle(), class, place, size) })?;
    Ok(answer)
}

fn since_1970(ticks: i64) -> (i64, u32) {
    let nanos = ticks.rem_euclid(TICKS_PER_SECOND) * 100;
    (ticks.div_euclid(TICKS_PER_SECOND) - SECONDS_FROM_1601_TO_1970, nanos as u32)
}

/// Modes are made up, so that a restore on another system is private and keeps files read-only.
pub(super) fn entry_of(attributes: u32, reparse_tag: u32) -> Entry {
    let has = |attribute: u32| attributes & attribute != 0;
    let mut marks = MARKS.iter().filter(|(_, it)| has(*it)).map(|(mark, _)| mark).sum();
    let (kind, mode) = if reparse_tag & NAME_SURROGATE != 0 {
        if reparse_tag == JUNCTION_TAG {
            marks |= marks::JUNCTION;
        } else if has(FILE_ATTRIBUTE_DIRECTORY) {
            marks |= marks::DIRECTORY_LINK;
        }
        (EntryKind::Symlink, 0o777)
    } else if TAGS_WITHOUT_CONTENTS.contains(&reparse_tag) {
        (EntryKind::Socket, 0o600)
    } else if has(FILE_ATTRIBUTE_DIRECTORY) {
        (EntryKind::Directory, 0o700)
    } else {
        (EntryKind::File, if has(FILE_ATTRIBUTE_READONLY) { 0o400 } else { 0o600 })
    };
    let nobody = tree::NO_OWNER;
    Entry { kind: kind.into(), mode, uid: nobody, gid: nobody, marks, ..Entry::default() }
}

#[allow(unsafe_code)]
pub fn describe_open(file: &File) -> io::Result<Raw> {
    let mut facts = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the handle is open, and each call gets the structure that it fills in.
    succeeded(unsafe { GetFileInformationByHandle(file.as_raw_handle(), &raw mut facts) })?;
    let times: FILE_BASIC_INFO = unsafe { information(file, FileBasicInfo) }?;
    let mut reparse = FILE_ATTRIBUTE_TAG_INFO::default();
    if facts.dwFileAttributes & FILE_ATTRIBUTE_REPARSE_POINT != 0 {
        reparse = unsafe { information(file, FileAttributeTagInfo) }?;
    }
    let mut entry = entry_of(facts.dwFileAttributes, reparse.ReparseTag);
    let (seconds, nanos) = since_1970(times.CreationTime);
    entry.created_nanos = marks::created_nanos(seconds, nanos);
    let whole = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
    // FAT keeps no time of change.
    let changed = if times.ChangeTime == 0 { times.LastWriteTime } else { times.ChangeTime };
    Ok(Raw {
        device: facts.dwVolumeSerialNumber.into(),
        inode: whole(facts.nFileIndexHigh, facts.nFileIndexLow),
        links: facts.nNumberOfLinks.into(),
        size: whole(facts.nFileSizeHigh, facts.nFileSizeLow),
        modified: since_1970(times.LastWriteTime),
        changed: since_1970(changed),
        is_in_cloud: entry.is_file() && facts.dwFileAttributes & IN_CLOUD != 0,
        entry,
    })
}

pub fn describe(path: &Path) -> io::Result<Raw> {
    describe_open(&open_itself(path, 0)?)
}

/// Opens a regular file, and never what a link in its place leads to.
///
/// A file that is opened as itself is not decompressed. So it is looked at first, then opened in
/// the usual way, and then checked to be the same.
pub fn open_regular(path: &Path, options: &OpenOptions) -> io::Result<(File, Raw)> {
    let seen = describe(path)?;
    if seen.is_in_cloud {
        return Err(io::Error::other("it is only in the cloud"));
    }
    let replaced = || io::Error::other("something else has taken its place");
    if !seen.entry.is_file() {
        return Err(replaced());
    }
    let file = options.open(path)?;
    let opened = describe_open(&file)?;
    // Some shares give a file another number each time that it is opened.
    let is_same = (opened.device, opened.inode) == (seen.device, seen.inode);
    if !is_same && !describe(path)?.entry.is_file() {
        return Err(replaced());
    }
    Ok((file, opened))
}
