//! Ledger operations on pins, which keep snapshots from retention.

use super::Ledger;
use super::changes::Changes;
use super::snapshot::Pin;
use crate::format::SnapshotId;

impl Ledger {
    /// A snapshot that `expunge` is replacing shares its pin with its successor.
    pub fn set_pin(&mut self, id: SnapshotId, pin: Option<Pin>) {
        let successor = self.snapshot(id).and_then(|snapshot| snapshot.successor);
        for snapshot in self.snapshots.iter_mut() {
            if [Some(id), successor].contains(&Some(snapshot.id)) || snapshot.successor == Some(id)
            {
                snapshot.pin.clone_from(&pin);
            }
        }
        self.changes |= Changes::SAVE_AND_PUBLISH;
    }

    /// Pins a snapshot, unless it has a pin already.
    pub fn add_pin(&mut self, id: SnapshotId, pin: Pin) {
        if self.snapshot(id).is_some_and(|snapshot| snapshot.pin.is_none()) {
            self.set_pin(id, Some(pin));
        }
    }

    /// Call this before adding a snapshot that has lost most files. The one before it may never
    /// become restorable, so the last that is restorable is pinned too.
    pub fn pin_before_damage(&mut self, folder: &str, damage: &str) {
        let complete = || self.newest(folder).filter(|snapshot| !snapshot.partial);
        let before = [complete().next(), complete().find(|snapshot| snapshot.is_published())];
        for id in before.map(|snapshot| Some(snapshot?.id)).into_iter().flatten() {
            self.add_pin(id, Pin { note: damage.to_owned(), is_automatic: true });
        }
    }
}
