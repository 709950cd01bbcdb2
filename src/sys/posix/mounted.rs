//! What is known of a mounted file system without touching it.

use std::collections::BTreeMap;

use crate::sys::MountKind;

pub struct Mounted {
    /// Differs from that of an earlier mount at the same point.
    pub id: u64,
    pub device: String,
    /// Its path, without the first slash.
    pub point: Vec<u8>,
    pub kind: MountKind,
    /// It waits for another program or computer.
    pub may_hang: bool,
    /// Its files have the same numbers after the next mount.
    pub keeps_inodes: bool,
    /// It comes and goes all the time, so it is never missed.
    pub is_passing: bool,
}

/// The mounts that can be seen, by their points.
pub type Table = BTreeMap<Vec<u8>, Mounted>;
