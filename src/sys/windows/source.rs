//! The calls that read a folder for a backup. Paths in it may be of any length.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::windows::fs::FileExt;
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::ERROR_LOCK_VIOLATION;
use windows_sys::Win32::Storage::FileSystem::{
    GetVolumeInformationByHandleW, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx,
};
use windows_sys::Win32::System::IO::OVERLAPPED;

use super::calls::{explain, is_one_of};
use super::offsets::read_at;
use super::paths::{Verbatim, name_bytes, path_bytes};
use super::stat::{describe, describe_open, open_regular, open_target};
use crate::format::sqlite::{READ_MARK_ZERO, SHARED_FIRST};
use crate::format::tree;
use crate::sys::guard::Pulse;
use crate::sys::stat::Volume;
use crate::sys::{SourceFile, Stat};

/// A folder that is being read. Any of its methods may hang.
pub(super) struct Files {
    pub root: Verbatim,
    volume: Volume,
    pub real_path: Vec<u8>,
}

/// FAT numbers a file by where it lies, and shares promise nothing.
#[allow(unsafe_code)]
fn keeps_file_numbers(root: &fs::File) -> bool {
    let mut name = [0u16; 32];
    let (handle, no, room) = (root.as_raw_handle(), null_mut(), name.len() as u32);
    // SAFETY: the handle is open, `name` has that much room, and the rest is not asked for.
    unsafe { GetVolumeInformationByHandleW(handle, null_mut(), 0, no, no, no, &mut name[0], room) };
    String::from_utf16_lossy(&name).trim_end_matches('\0') == "NTFS"
}

impl Files {
    pub fn open(path: &Path) -> io::Result<Self> {
        // Windows would look for `/home/ada` on whichever drive is the current one.
        if !path.is_absolute() {
            let why = "its path is from another system; give it one with `p2pbackup folder move`";
            return Err(io::Error::new(ErrorKind::NotFound, why));
        }
        let root = Verbatim::of(path)?;
        let opened = open_target(root.path(), 0)?;
        let raw = describe_open(&opened)?;
        if !raw.entry.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        let keeps_inodes = !root.is_on_share() && keeps_file_numbers(&opened);
        let volume = Volume { root_device: raw.device, keeps_inodes };
        Ok(Self { real_path: tree::tidy(&path_bytes(root.path())), root, volume })
    }

    pub fn stat(&self, path: &[u8]) -> io::Result<Stat> {
        let whole = self.root.join(path)?;
        let raw = match path {
            b"" => describe_open(&open_target(whole.path(), 0)?),
            _ => describe(whole.path()),
        };
        let mut stat = raw.map_err(explain)?.convert(self.volume);
        stat.id = whole.id_given(stat.id);
        // The top of a drive is hidden, which the folder that it is restored to must not be.
        if path.is_empty() && self.root.path().parent().is_none() {
            stat.entry.marks = 0;
        }
        Ok(stat)
    }

    pub fn list(&self, path: &[u8], pulse: &Pulse) -> io::Result<Vec<Vec<u8>>> {
        if !self.stat(path)?.entry.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        let mut names = Vec::new();
        for entry in fs::read_dir(self.root.join(path)?.path())? {
            pulse.beat();
            names.push(name_bytes(&entry?.file_name()));
        }
        Ok(names)
    }

    pub fn read_link(&self, path: &[u8]) -> io::Result<Vec<u8>> {
        Ok(path_bytes(&fs::read_link(self.root.join(path)?.path())?))
    }

    /// While it is open, other programs may still write, rename and remove it.
    pub fn open_file(&self, path: &[u8]) -> io::Result<Box<dyn SourceFile>> {
        let opened = open_regular(self.root.join(path)?.path(), OpenOptions::new().read(true));
        Ok(Box::new(File { file: opened.map_err(explain)?.0, volume: self.volume }))
    }
}

struct File {
    file: fs::File,
    volume: Volume,
}

impl SourceFile for File {
    fn stat(&self) -> io::Result<Stat> {
        Ok(describe_open(&self.file)?.convert(self.volume))
    }

    fn read_into(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<usize> {
        read_at(&self.file, offset, length, buffer).map_err(explain)
    }

    #[allow(unsafe_code, reason = "the standard library has no locks on a part of a file")]
    fn hold_checkpoints(&self) -> bool {
        let mut place = OVERLAPPED::default();
        place.Anonymous.Anonymous.Offset = READ_MARK_ZERO;
        let handle = self.file.as_raw_handle();
        // SAFETY: the handle is open and synchronous, so `place` is not used after the call.
        unsafe { LockFileEx(handle, LOCKFILE_FAIL_IMMEDIATELY, 0, 1, 0, &raw mut place) != 0 }
    }

    /// A writer's lock fails a read of its bytes, even beyond the end of the file.
    fn is_being_written(&self) -> bool {
        let read = self.file.seek_read(&mut [0], SHARED_FIRST.into());
        read.is_err_and(|error| is_one_of(&error, &[ERROR_LOCK_VIOLATION]))
    }
}
