//! Settling and retention while some holders lack the newest record and packs.

use super::*;
use crate::store::folders::{Folder, Folders};

const KEEP_LAST: Rules = Rules { last: 1, ..Rules::NONE };

impl Backup {
    fn forget(&mut self, number: u64) {
        self.delete(Scope::Forget(&BTreeSet::from([SnapshotId(number)])));
    }

    fn packs_let_go(&mut self) -> Vec<PackNo> {
        let pack = |(target, _)| if let Target::Pack(no) = target { Some(no) } else { None };
        self.delete(Scope::UnreferencedPacks).into_iter().filter_map(pack).collect()
    }
}

#[test]
fn an_older_record_frees_only_the_packs_that_neither_it_nor_a_later_one_leads_to() {
    let mut backup = Backup::new();
    let first = backup.add_snapshot(1, HOLDERS);
    let second = backup.add_snapshot(2, HOLDERS);
    backup.add_snapshot(3, HOLDERS);
    backup.forget(1);
    backup.publish(HOLDERS);
    let spread = backup.records.current_sequence();
    backup.forget(2);
    backup.publish(1);
    assert_eq!(backup.packs_let_go(), [first]);
    assert_eq!(Some(backup.records.settled()), spread);
    assert!(backup.decide(Scope::UnreferencedPacks).is_empty());
    backup.publish(HOLDERS);
    assert_eq!(backup.packs_let_go(), [second]);
}

#[test]
fn a_pack_that_a_later_record_took_up_again_stays() {
    let mut backup = Backup::new();
    let pack = backup.add_snapshot(1, HOLDERS);
    backup.add_snapshot(2, HOLDERS);
    backup.forget(1);
    backup.publish(HOLDERS);
    let stored = pb::Snapshot { folder: "photos".into(), sequence: 99, ..Default::default() };
    let again = Snapshot::pending(SnapshotId(3), &stored, PackSet::from([pack]));
    backup.ledger.add_scanned_snapshot(again);
    backup.ledger.publish_snapshot(SnapshotId(3), backup.records.upcoming_sequence());
    backup.publish(2);
    backup.forget(3);
    backup.publish(1);
    assert!(backup.packs_let_go().is_empty());
}

#[test]
fn an_older_record_does_not_settle_while_its_snapshots_can_be_made_safer() {
    let mut backup = Backup::new();
    backup.add_snapshot(1, HOLDERS);
    backup.add_snapshot(2, 1);
    for slot in 0..HOLDERS {
        let account = pb::Account { quota: 1 << 30, room: 1 << 30, ..Default::default() };
        backup.ledger.apply_account(&friend(slot), &account, 0.0);
        backup.ledger.assume_empty(slot);
    }
    backup.forget(1);
    backup.publish(HOLDERS);
    backup.publish(1);
    assert!(backup.decide(Scope::UnreferencedPacks).is_empty());
}

#[test]
fn the_last_safe_snapshot_is_kept_however_many_unsafe_ones_follow() {
    let mut backup = Backup::new();
    backup.add_snapshot(1, HOLDERS);
    for number in 2..=150 {
        backup.add_snapshot(number, 1);
    }
    backup.delete(Scope::Prune(KEEP_LAST, &TimeZone::UTC));
    let kept: Vec<u64> = backup.ledger.published().map(|snapshot| snapshot.id.0).collect();
    assert_eq!(kept, [1, 150]);
}

#[test]
fn the_last_whole_snapshot_that_was_forgotten_gives_way_only_to_one_that_needs_its_room() {
    let mut backup = Backup::new();
    let photos = Folder { name: "photos".into(), ..Folder::default() };
    backup.view.folders = Arc::new(Folders { folders: vec![photos] });
    let forgotten = backup.add_snapshot(1, HOLDERS);
    backup.ledger.record_signed();
    backup.add_snapshot(2, 0);
    backup.forget(1);
    backup.publish(HOLDERS);
    let set_room = |backup: &mut Backup, room: u64, deleted: u64| {
        let account =
            pb::Account { quota: 9000, used: 9000 - room, deleted, room, ..<_>::default() };
        for slot in 0..HOLDERS {
            backup.ledger.apply_account(&friend(slot), &account, 0.0);
            backup.ledger.garbage_counted(slot, false);
        }
    };
    set_room(&mut backup, 0, 0);
    assert!(backup.packs_let_go().is_empty(), "the folder has not been read again");

    backup.add_pending_snapshot(3, 0);
    set_room(&mut backup, 0, 5000);
    assert!(backup.packs_let_go().is_empty(), "the deletion delay will make room");
    set_room(&mut backup, 0, 0);
    assert_eq!(backup.packs_let_go(), [forgotten]);
}
