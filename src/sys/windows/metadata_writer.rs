//! Gives restored files their times and attributes. `unix/metadata_writer.rs` says what each method
//! is for. Files belong to whoever restores them, and inherit the access list of their folder.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::windows::io::AsRawHandle;

use parking_lot::Mutex;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_ATTRIBUTE_ARCHIVE, FILE_BASIC_INFO, FILE_WRITE_ATTRIBUTES, FileBasicInfo,
    SetFileInformationByHandle,
};

use super::calls::succeeded;
use super::dir::Dir;
use super::stat::{MARKS, SECONDS_FROM_1601_TO_1970, TICKS_PER_SECOND, open_itself, open_target};
use crate::format::tree::Entry;
use crate::sys::marks;

const OWNER_MAY_WRITE: u32 = 0o200;
const TIMES: &str = "times and attributes";

#[derive(Default)]
pub struct MetadataWriter {
    unset: Mutex<BTreeMap<&'static str, u64>>,
}

/// Returns `None` for a time that Windows cannot keep.
fn ticks(seconds: i64, nanos: u32) -> Option<i64> {
    let whole = seconds.checked_add(SECONDS_FROM_1601_TO_1970)?.checked_mul(TICKS_PER_SECOND)?;
    whole.checked_add(i64::from(nanos / 100)).filter(|ticks| *ticks > 0)
}

/// Whatever is zero in `facts` is left as it is.
#[allow(unsafe_code)]
fn set(file: &File, facts: FILE_BASIC_INFO) -> io::Result<()> {
    let (handle, size) = (file.as_raw_handle(), size_of_val(&facts) as u32);
    let facts = (&raw const facts).cast();
    // SAFETY: the handle is open, and the structure is that of the class.
    succeeded(unsafe { SetFileInformationByHandle(handle, FileBasicInfo, facts, size) })
}

impl MetadataWriter {
    pub const FLAGS: &str = "flags (immutable, append only or no dump)";

    pub fn notice_existing(&self, _dir: &Dir) {}

    pub fn file(&self, file: &File, entry: &Entry) {
        self.apply(Some(file), entry);
    }

    pub fn dir(&self, dir: &Dir, entry: &Entry) {
        self.apply(open_target(dir.path(), FILE_WRITE_ATTRIBUTES).ok().as_ref(), entry);
    }

    pub fn special(&self, dir: &Dir, name: &[u8], entry: &Entry) {
        let link = dir.path_of(name).and_then(|it| open_itself(it.path(), FILE_WRITE_ATTRIBUTES));
        self.apply(link.ok().as_ref(), entry);
    }

    pub fn file_flags(&self, _file: &File, _flags: u32) {
        self.note(Self::FLAGS);
    }

    pub fn dir_flags(&self, _dir: &Dir, flags: u32) {
        if flags != 0 {
            self.note(Self::FLAGS);
        }
    }

    pub fn put_back(dir: &Dir, before: &Entry) {
        let modified = ticks(before.mtime_seconds, before.mtime_nanos).unwrap_or(0);
        let facts = FILE_BASIC_INFO { LastWriteTime: modified, ..Default::default() };
        let _ = open_target(dir.path(), FILE_WRITE_ATTRIBUTES).and_then(|dir| set(&dir, facts));
    }

    pub fn note(&self, what: &'static str) {
        *self.unset.lock().entry(what).or_default() += 1;
    }

    pub fn unset(&self) -> BTreeMap<&'static str, u64> {
        self.unset.lock().clone()
    }

    pub fn why_unset() -> &'static str {
        "this file system does not keep them, and symbolic links take Developer Mode"
    }

    fn apply(&self, file: Option<&File>, entry: &Entry) {
        let mut marks = entry.marks;
        if entry.is_file() && entry.mode & OWNER_MAY_WRITE == 0 {
            marks |= marks::READ_ONLY;
        }
        let attributes: u32 = MARKS.iter().filter(|it| marks & it.0 != 0).map(|it| it.1).sum();
        let modified = ticks(entry.mtime_seconds, entry.mtime_nanos);
        let created = marks::created(entry).and_then(|(seconds, nanos)| ticks(seconds, nanos));
        let facts = FILE_BASIC_INFO {
            CreationTime: created.unwrap_or(0),
            LastWriteTime: modified.unwrap_or(0),
            FileAttributes: attributes | if entry.is_file() { FILE_ATTRIBUTE_ARCHIVE } else { 0 },
            ..Default::default()
        };
        if file.is_none_or(|file| set(file, facts).is_err()) || modified.is_none() {
            self.note(TIMES);
        }
        if !entry.attributes.is_empty() {
            self.note("extended attributes");
        }
    }
}
