//! The kernel's table of mounts, from getfsstat(2). With `MNT_NOWAIT` it touches none of them.

use crate::format::tree;
use crate::sys::MountKind;
use crate::sys::posix::mounted::{Mounted, Table};

const MAX_MOUNTS: usize = 512;

fn text(field: &[libc::c_char]) -> Vec<u8> {
    field.iter().map(|byte| *byte as u8).take_while(|byte| *byte != 0).collect()
}

pub fn has_windows_names(mount: &libc::statfs) -> bool {
    matches!(&text(&mount.f_fstypename)[..], b"msdos" | b"exfat" | b"smbfs")
}

fn mounted(mount: &libc::statfs) -> Mounted {
    let file_system = text(&mount.f_fstypename);
    let source = text(&mount.f_mntfromname);
    let is_virtual = matches!(&file_system[..], b"devfs" | b"autofs");
    Mounted {
        id: u64::from_le_bytes(blake3::hash(&source).as_bytes().as_chunks().0[0]),
        device: String::from_utf8_lossy(&source).into_owned(),
        point: tree::tidy(&text(&mount.f_mntonname)),
        kind: if is_virtual { MountKind::Virtual } else { MountKind::Storage },
        may_hang: mount.f_flags & libc::MNT_LOCAL as u32 == 0,
        keeps_inodes: matches!(&file_system[..], b"apfs" | b"hfs"),
        is_passing: false,
    }
}

#[allow(unsafe_code, reason = "rustix has no `getfsstat`")]
pub fn table() -> Table {
    let mut all: Vec<libc::statfs> = Vec::with_capacity(MAX_MOUNTS);
    let room = (MAX_MOUNTS * size_of::<libc::statfs>()) as libc::c_int;
    // SAFETY: the kernel writes at most `room` bytes, and returns how many mounts it has filled in.
    unsafe {
        let count = libc::getfsstat(all.as_mut_ptr(), room, libc::MNT_NOWAIT);
        all.set_len(usize::try_from(count).unwrap_or(0).min(MAX_MOUNTS));
    }
    all.iter().map(mounted).map(|mount| (mount.point.clone(), mount)).collect()
}
