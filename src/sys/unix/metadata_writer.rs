//! Gives restored files their owners, extended attributes, modes, times and flags.
//!
//! A failure to set one of these never fails the restore. It is counted, for the report.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, Gid, Timespec, Timestamps, Uid, XattrFlags};

use super::dir::{Dir, mode_of, needs_unlocking};
use crate::format::tree::{self, Entry, EntryKind};
use crate::sys::posix::flags::NO_DUMP;
use crate::sys::posix::process::user_id;
use crate::sys::system::calls;

/// The extended attribute that holds a file's access control list (ACL).
const ACCESS_ACL: &str = "system.posix_acl_access";
/// The extended attribute that holds the ACL which a directory's new children inherit.
const DEFAULT_ACL: &str = "system.posix_acl_default";
const SET_USER_ID: u32 = 0o4000;
const SET_GROUP_ID: u32 = 0o2000;

/// Sets the metadata of the files of one restore, and counts what it could not set.
#[derive(Default)]
pub struct MetadataWriter {
    /// For each kind of metadata, the number of entries on which it could not be set.
    unset: Mutex<BTreeMap<&'static str, u64>>,
    /// Whether a directory has been met whose default ACL new files would inherit.
    inherits_acls: AtomicBool,
}

impl MetadataWriter {
    /// What the flags are called in the report.
    pub const FLAGS: &str = "flags (immutable, append only or no dump)";

    /// Looks at a directory that was there before the restore. If it has a default ACL, inherited
    /// ACLs are removed from all that is restored from now on.
    pub fn notice_existing(&self, dir: &Dir) {
        if fs::fgetxattr_query(dir.fd(), DEFAULT_ACL).is_ok() {
            self.inherits_acls.store(true, Ordering::Relaxed);
        }
    }

    /// Gives a regular file the metadata in `entry`.
    pub fn file(&self, file: &File, entry: &Entry) {
        self.apply(&Object::Open(file.as_fd()), entry);
    }

    /// Gives a directory the metadata in `entry`.
    pub fn dir(&self, dir: &Dir, entry: &Entry) {
        self.apply(&Object::Open(dir.fd()), entry);
    }

    /// Gives a symbolic link, FIFO, socket or device the metadata in `entry`.
    pub fn special(&self, dir: &Dir, name: &[u8], entry: &Entry) {
        self.apply(&Object::Named(dir, name), entry);
    }

    /// Sets a file's flags. That comes last of all, since an immutable file takes no other change.
    pub fn file_flags(&self, file: &File, flags: u32) {
        self.set_flags(file.as_fd(), flags);
    }

    /// The same for a directory.
    pub fn dir_flags(&self, dir: &Dir, flags: u32) {
        self.set_flags(dir.fd(), flags);
    }

    fn set_flags(&self, fd: BorrowedFd, flags: u32) {
        if flags != 0 && calls::add_flags(fd, flags).is_err() {
            self.note(Self::FLAGS);
            // This one alone does not take root.
            let _ = calls::add_flags(fd, flags & NO_DUMP);
        }
    }

    /// Undoes what working in a directory has changed: its time, and its mode if it was unlocked.
    pub fn put_back(dir: &Dir, before: &Entry) {
        let object = Object::Open(dir.fd());
        if needs_unlocking(before.mode, before.uid) {
            let _ = object.chmod(before.mode);
        }
        let _ = object.set_times(&times_of(before));
    }

    /// Counts one entry on which `what` could not be set.
    pub fn note(&self, what: &'static str) {
        *self.unset.lock().entry(what).or_default() += 1;
    }

    /// What could not be set, and on how many entries.
    pub fn unset(&self) -> BTreeMap<&'static str, u64> {
        self.unset.lock().clone()
    }

    /// Why metadata may not have been set, or links and special files not made.
    pub fn why_unset() -> &'static str {
        match user_id() {
            0 => "this file system does not keep them",
            _ => "that takes root, or this file system does not keep them",
        }
    }

    /// The order matters: a change of owner clears capabilities and set-id bits, and attributes
    /// need a file that is still writable.
    fn apply(&self, object: &Object, entry: &Entry) {
        let mode = self.set_owner(object, entry);
        self.set_attributes(object, entry);
        if entry.kind() != EntryKind::Symlink && object.chmod(mode).is_err() {
            self.note("mode");
        }
        if object.set_times(&times_of(entry)).is_err() {
            self.note("time");
        }
        if let Object::Open(fd) = object
            && calls::set_marks_and_creation(*fd, entry).is_err()
        {
            self.note("hidden mark or time of creation");
        }
    }

    /// Sets the user and group. Returns the mode that is safe to set afterwards.
    fn set_owner(&self, object: &Object, entry: &Entry) -> u32 {
        // A file from Windows stays that of whoever restores it.
        let uid = (entry.uid != tree::NO_OWNER).then(|| Uid::from_raw(entry.uid));
        let gid = (entry.gid != tree::NO_OWNER).then(|| Gid::from_raw(entry.gid));
        let mut mode = entry.mode & 0o7777;
        if object.chown(uid, gid).is_ok() {
            return mode;
        }
        self.note("owner");
        // A set-id bit must not pass to whoever happens to restore the file.
        if entry.uid != user_id() {
            mode &= !SET_USER_ID;
        }
        let has_its_group = object.chown(None, gid).is_ok();
        if !has_its_group && !entry.is_dir() {
            mode &= !SET_GROUP_ID;
        }
        mode
    }

    fn set_attributes(&self, object: &Object, entry: &Entry) {
        if self.inherits_acls.load(Ordering::Relaxed)
            && let Object::Open(fd) = object
        {
            let _ = fs::fremovexattr(fd, ACCESS_ACL);
            let _ = fs::fremovexattr(fd, DEFAULT_ACL);
        }
        // ACLs go last, because one can take away the write permission that the others need.
        let (acls, others): (Vec<_>, Vec<_>) =
            entry.attributes.iter().partition(|attribute| attribute.name.starts_with(b"system."));
        let mut any_failed = false;
        for attribute in others.iter().chain(&acls) {
            any_failed |= object.set_attribute(&attribute.name, &attribute.value).is_err();
        }
        if any_failed {
            self.note("extended attributes");
        }
    }
}

fn times_of(entry: &Entry) -> Timestamps {
    let modified = Timespec { tv_sec: entry.mtime_seconds, tv_nsec: entry.mtime_nanos.into() };
    let left_alone = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT };
    Timestamps { last_access: left_alone, last_modification: modified }
}

/// Something whose metadata can be set.
enum Object<'a> {
    /// A file or directory that is open.
    Open(BorrowedFd<'a>),
    /// A child of a directory that cannot safely be opened, such as a link or a device.
    Named(&'a Dir, &'a [u8]),
}

impl Object<'_> {
    fn chown(&self, uid: Option<Uid>, gid: Option<Gid>) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => {
                // Looking is far cheaper than a change, even one that changes nothing.
                let owner = |it: fs::Stat| (Uid::from_raw(it.st_uid), Gid::from_raw(it.st_gid));
                let is_right = fs::fstat(fd).is_ok_and(|stat| Some(owner(stat)) == uid.zip(gid));
                if is_right { Ok(()) } else { fs::fchown(fd, uid, gid) }
            }
            Self::Named(dir, name) => {
                fs::chownat(dir.fd(), *name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    fn set_attribute(&self, key: &[u8], value: &[u8]) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => fs::fsetxattr(fd, key, value, XattrFlags::empty()),
            Self::Named(dir, name) => {
                fs::lsetxattr(calls::path_through(dir.fd(), name)?, key, value, XattrFlags::empty())
            }
        }
    }

    fn chmod(&self, mode: u32) -> io::Result<()> {
        match self {
            Self::Open(fd) => Ok(fs::fchmod(fd, mode_of(mode))?),
            Self::Named(dir, name) => dir.chmod(name, mode),
        }
    }

    fn set_times(&self, times: &Timestamps) -> rustix::io::Result<()> {
        match self {
            Self::Open(fd) => fs::futimens(fd, times),
            Self::Named(dir, name) => {
                fs::utimensat(dir.fd(), *name, times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }
}
