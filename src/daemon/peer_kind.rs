//! Tells which kind of holder an entry in the status describes.

use crate::owner::status::PeerStatus;
use crate::store::holder_kind::HolderKind;

impl PeerStatus {
    /// The status has no field for the kind, but only a disk has a path.
    pub fn kind(&self) -> HolderKind {
        match self.disk {
            Some(_) => HolderKind::Disk,
            None => HolderKind::Friend,
        }
    }
}
