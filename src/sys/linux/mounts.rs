//! The kernel's table of mounts. Reading it touches none of them, so it cannot hang.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};
use tokio::signal::unix::{SignalKind, signal};

use crate::format::tree;
use crate::sys::MountKind;
use crate::sys::posix::mounted::{Mounted, Table};

/// The file systems whose files the kernel or a helper makes up.
const VIRTUAL: [&str; 25] = [
    "binder",
    "binfmt_misc",
    "bpf",
    "cgroup",
    "cgroup2",
    "configfs",
    "debugfs",
    "devpts",
    "devtmpfs",
    "efivarfs",
    "fuse.lxcfs",
    "fuse.portal",
    "fusectl",
    "hugetlbfs",
    "mqueue",
    "nfsd",
    "nsfs",
    "proc",
    "pstore",
    "resctrl",
    "rpc_pipefs",
    "securityfs",
    "selinuxfs",
    "sysfs",
    "tracefs",
];
/// Beside FUSE, those that wait for another program or computer.
const SHARES: [&str; 12] = [
    "9p", "afs", "autofs", "ceph", "cifs", "coda", "lustre", "nfs", "nfs4", "smb3", "vboxsf",
    "virtiofs",
];
/// Beside FUSE, those that may number their files anew at each mount.
const RENUMBERING: [&str; 7] = ["9p", "cifs", "exfat", "msdos", "smb3", "vboxsf", "vfat"];
/// Containers and packages mount and unmount these all the time, so they are never missed.
const PASSING: [&str; 2] = ["overlay", "squashfs"];

/// One line of the table.
struct Line {
    id: u64,
    parent: u64,
    device: String,
    /// Its path, without the first slash.
    point: Vec<u8>,
    file_system: String,
    source: String,
}

impl Line {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|byte| *byte == b' ');
        let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
        let id = text(fields.next()?).parse().ok()?;
        let parent = text(fields.next()?).parse().ok()?;
        let device = text(fields.next()?);
        let point = tree::tidy(&unescape(fields.nth(1)?)?);
        let mut rest = fields.skip_while(|field| *field != b"-").skip(1).map(text);
        Some(Self { id, parent, device, point, file_system: rest.next()?, source: rest.next()? })
    }

    fn is_one_of(&self, file_systems: &[&str]) -> bool {
        file_systems.contains(&&self.file_system[..])
    }

    fn is_fuse(&self) -> bool {
        matches!(self.file_system.split('.').next(), Some("fuse" | "fuseblk"))
    }

    fn kind(&self) -> MountKind {
        if self.is_fuse() && self.source == "p2pbackup" {
            MountKind::Own
        } else if self.is_one_of(&VIRTUAL) {
            MountKind::Virtual
        } else {
            MountKind::Storage
        }
    }

    fn mounted(&self) -> Mounted {
        Mounted {
            id: self.id,
            device: self.device.clone(),
            point: self.point.clone(),
            kind: self.kind(),
            may_hang: self.is_fuse() || self.is_one_of(&SHARES),
            keeps_inodes: !self.is_fuse() && !self.is_one_of(&RENUMBERING),
            is_passing: self.is_one_of(&PASSING),
        }
    }
}

/// It is empty where there is no `/proc`.
fn mount_info() -> Vec<u8> {
    std::fs::read("/proc/self/mountinfo").unwrap_or_default()
}

fn lines(text: &[u8]) -> impl Iterator<Item = Line> {
    text.split(|byte| *byte == b'\n').filter_map(Line::parse)
}

pub fn table() -> Table {
    visible(&mount_info())
}

/// Leaves out each mount that another has been put on top of, at its own point or above.
fn visible(text: &[u8]) -> Table {
    let all: Vec<Line> = lines(text).collect();
    let by_id: HashMap<u64, &Line> = all.iter().map(|mount| (mount.id, mount)).collect();
    let children = all.iter().filter(|mount| mount.parent != mount.id);
    let places: HashSet<(u64, &[u8])> =
        children.map(|mount| (mount.parent, &mount.point[..])).collect();
    let is_covered = |mount: &Line| places.contains(&(mount.id, &mount.point[..]));
    let is_below_a_sibling = |mount: &Line| {
        tree::ancestors(&mount.point).skip(1).any(|above| places.contains(&(mount.parent, above)))
    };
    let is_hidden = |mount: &Line| {
        let line = std::iter::successors(Some(mount), |mount| by_id.get(&mount.parent).copied());
        is_covered(mount) || line.take(all.len()).any(is_below_a_sibling)
    };
    let seen = all.iter().filter(|mount| !is_hidden(mount));
    seen.map(|mount| (mount.point.clone(), mount.mounted())).collect()
}

/// Decodes a path in which bytes such as spaces are written as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Option<Vec<u8>> {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut path = parts.next()?.to_vec();
    for part in parts {
        let (octal, rest) = part.split_at_checked(3)?;
        path.push(u8::from_str_radix(str::from_utf8(octal).ok()?, 8).ok()?);
        path.extend(rest);
    }
    Some(path)
}

/// Whether a device is a disk that a program reads for the kernel, as is usual for exFAT and NTFS.
pub(super) fn is_disk_through_fuse(device: u64) -> bool {
    let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    lines(&mount_info()).any(|mount| mount.device == device && mount.file_system == "fuseblk")
}

/// Takes a FUSE mount out of the tree even while it is in use.
pub fn detach(dir: &Path) {
    // Only root may unmount directly. Others need FUSE's helper program.
    if unmount(dir, UnmountFlags::DETACH).is_err() {
        let _ = Command::new("fusermount3").args(["-u", "-z", "--"]).arg(dir).status();
    }
}

/// Takes away a mount of ours whose process was killed, which would be in the way of a new one.
pub fn detach_if_dead(dir: &Path) {
    let is_dead = std::fs::read_dir(dir).is_err_and(|it| it.kind() == ErrorKind::NotConnected);
    let parent = dir.parent().and_then(|parent| parent.canonicalize().ok());
    let Some(point) = parent.zip(dir.file_name()).map(|(parent, name)| parent.join(name)) else {
        return;
    };
    let mount = table().remove(&tree::tidy(point.as_os_str().as_encoded_bytes()));
    if is_dead && mount.is_some_and(|mount| mount.kind == MountKind::Own) {
        detach(&point);
    }
}

/// Returns a future that ends when this process's terminal is closed.
pub fn hangup_signal() -> io::Result<impl Future> {
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move { hangup.recv().await })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_under_another_is_not_seen() {
        let table = visible(
            b"2 1 0:2 / /a/proc rw - proc proc rw\n\
              1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
              3 1 0:3 / /a rw - tmpfs disk rw\n\
              4 1 0:4 / /my\\040nas rw - autofs systemd-1 rw\n\
              5 4 0:5 / /my\\040nas rw - nfs4 nas:/ rw\n",
        );
        let seen: Vec<(&[u8], u64)> = table.values().map(|it| (&it.point[..], it.id)).collect();
        assert_eq!(seen, [(&b""[..], 1), (b"a", 3), (b"my nas", 5)]);
    }
}
