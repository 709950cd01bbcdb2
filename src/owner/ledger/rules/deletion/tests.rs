//! The deletion rules on small hand-made ledgers, with no network, disk or clock.

mod sleepy;

use std::collections::BTreeSet;
use std::sync::Arc;

use jiff::tz::TimeZone;

use super::{Deletions, Facts, Reason, Reprieve, Scope, Target, decide};
use crate::format::fragment::FragmentKey;
use crate::format::phrase::Phrase;
use crate::format::record::Record;
use crate::format::{PackId, SnapshotId, pb};
use crate::net::link::Listing;
use crate::owner::ledger::rules::transfers::{Transfers, UploadActivity};
use crate::owner::ledger::rules::view::View;
use crate::owner::ledger::{Ledger, NewPack, PackContents, PackNo, PackSet, Records, Snapshot};
use crate::policy::retention::Rules;
use crate::policy::{Holder, Slot, World};
use crate::store::friends::{Friend, FriendList};
use crate::store::home::Me;
use crate::store::settings::Settings;

/// With k = 1, three holders are safe and the fourth is spare.
const HOLDERS: Slot = 4;

/// An owner whose holders are all online and listed.
struct Backup {
    me: Me,
    ledger: Ledger,
    records: Records,
    view: View,
}

fn friend(slot: Slot) -> Friend {
    Friend { slot, ..Friend::default() }
}

fn key(number: u8, slot: Slot) -> FragmentKey {
    FragmentKey { pack: PackId([number; 32]), k: 1, row: slot as u8 }
}

impl Backup {
    fn new() -> Self {
        let settings = Settings::default();
        let mut holders = FriendList::default();
        holders.friends = (0..HOLDERS).map(friend).collect();
        let world = World {
            thresholds: settings.thresholds,
            holders: (0..HOLDERS).map(|slot| (slot, Holder::default())).collect(),
            ..World::default()
        };
        let view = View {
            settings: Arc::new(settings),
            holders: Arc::new(holders),
            folders: Arc::default(),
            world,
            unlisted: BTreeSet::new(),
            online: (0..HOLDERS).collect(),
            on_holiday: BTreeSet::new(),
            counts_absent: false,
            absences: Default::default(),
            now: 0.0,
            date: 0,
        };
        let me = Me::new("ada".into(), Phrase::from_secret([1; 32]), [2; 32], 1, 0).unwrap();
        Self { me, ledger: Ledger::default(), records: Records::new(7), view }
    }

    /// Adds a snapshot of one pack, which the first `holders` holders have, and publishes it.
    fn add_snapshot(&mut self, number: u8, holders: Slot) -> PackNo {
        let no = self.add_pending_snapshot(number, holders);
        self.ledger.publish_snapshot(SnapshotId(number.into()), self.records.upcoming_sequence());
        self.publish(HOLDERS);
        no
    }

    fn add_pending_snapshot(&mut self, number: u8, holders: Slot) -> PackNo {
        let contents = PackContents::Data { volatile: false };
        let pack = NewPack { id: PackId([number; 32]), length: 1000, contents };
        let no = self.ledger.add_scanned_pack("photos", &pack);
        for slot in 0..holders {
            self.ledger.fragment_stored(&friend(slot), no, key(number, slot), 1000);
        }
        let sequence = self.records.next_sequence();
        let stored = pb::Snapshot { folder: "photos".into(), sequence, ..Default::default() };
        let id = SnapshotId(number.into());
        self.ledger.add_scanned_snapshot(Snapshot::pending(id, &stored, PackSet::from([no])));
        no
    }

    /// Makes a record, and gives it to the first `holders` holders.
    fn publish(&mut self, holders: Slot) {
        let record = self.sign();
        let unreferenced = self.ledger.pack_numbers() - self.ledger.referenced_packs();
        self.records.note_unreferenced(&record, unreferenced);
        for slot in 0..holders {
            self.ledger.record_stored(slot, record.key);
        }
        self.records.clear_due();
        self.records.release(record);
    }

    fn sign(&mut self) -> Record {
        self.records.sign(&self.me, &pb::RecordBody::default(), Vec::new(), 0, true).unwrap()
    }

    fn find_other_history(&mut self) {
        let mut other = Self { records: Records::new(8), ..Self::new() };
        self.records.add_unmerged(other.sign(), || 9);
    }

    fn decide(&self, scope: Scope) -> Deletions {
        let uploads = UploadActivity {
            transfers: &Transfers::default(),
            is_idle: true,
            needs_plan: false,
            in_use: PackSet::new(),
            waiting: PackSet::new(),
            lost: PackSet::new(),
        };
        let Self { ledger, records, view, .. } = self;
        decide(&Facts { ledger, records, view, uploads }, scope)
    }

    fn delete(&mut self, scope: Scope) -> Vec<(Target, Reason)> {
        let deletions = self.decide(scope);
        self.ledger.apply(&mut self.records, &deletions);
        deletions.iter().map(|deletion| (deletion.target.clone(), deletion.reason)).collect()
    }

    /// A backup whose first of two snapshots has been forgotten, up to the holders' deletions.
    fn with_garbage() -> Self {
        let mut backup = Self::new();
        backup.add_snapshot(1, HOLDERS);
        backup.add_snapshot(2, HOLDERS);
        backup.delete(Scope::Forget(&BTreeSet::from([SnapshotId(1)])));
        backup.publish(HOLDERS);
        backup.delete(Scope::UnreferencedPacks);
        backup
    }

    /// What the first holder would be told to delete if it listed both packs.
    fn garbage(&mut self) -> Vec<(Target, Reason)> {
        let listing = Listing { fragments: vec![key(1, 0), key(2, 0)], ..Listing::default() };
        self.delete(Scope::Listing(&friend(0), &listing))
    }
}

#[test]
fn a_forgotten_pack_stays_until_a_record_without_it_has_reached_every_holder_that_needs_it() {
    let mut backup = Backup::new();
    let old = backup.add_snapshot(1, HOLDERS);
    backup.add_snapshot(2, HOLDERS);
    let forgotten = backup.delete(Scope::Forget(&BTreeSet::from([SnapshotId(1)])));
    assert_eq!(forgotten, [(Target::Snapshot(SnapshotId(1)), Reason::Forgotten)]);

    backup.publish(1);
    assert_eq!(backup.delete(Scope::UnreferencedPacks), []);
    backup.publish(HOLDERS);
    assert_eq!(
        backup.delete(Scope::UnreferencedPacks)[0],
        (Target::Pack(old), Reason::Unreferenced)
    );
}

#[test]
fn a_holder_deletes_only_the_fragments_of_packs_that_have_left_the_ledger() {
    assert_eq!(
        Backup::with_garbage().garbage(),
        [(Target::Fragment(key(1, 0)), Reason::Unreferenced)]
    );
}

#[test]
fn no_holder_deletes_anything_while_we_may_not_know_the_whole_history() {
    let doubts: [fn(&mut Backup); 4] = [
        Backup::find_other_history,
        |backup| backup.records.mark_superseded(),
        |backup| backup.view.unlisted = BTreeSet::from([3]),
        |backup| backup.ledger.record_lost(0),
    ];
    for (number, doubt) in doubts.into_iter().enumerate() {
        let mut backup = Backup::with_garbage();
        doubt(&mut backup);
        assert_eq!(backup.garbage(), [], "doubt {number}");
    }
}

#[test]
fn retention_keeps_the_last_safe_snapshot_beside_a_newer_unsafe_one() {
    let mut backup = Backup::new();
    backup.add_snapshot(1, HOLDERS);
    backup.add_snapshot(2, HOLDERS);
    backup.add_snapshot(3, 1);
    let expired = backup.delete(Scope::Prune(Rules { last: 1, ..Rules::NONE }, &TimeZone::UTC));
    assert_eq!(expired, [(Target::Snapshot(SnapshotId(1)), Reason::Expired)]);
}

#[test]
fn the_daemon_does_not_prune_while_a_history_is_unmerged() {
    let mut backup = Backup::new();
    backup.add_snapshot(1, HOLDERS);
    backup.add_snapshot(2, HOLDERS);
    let scope = Scope::ScheduledPrune(Rules { last: 1, ..Rules::NONE }, &TimeZone::UTC);
    assert!(!backup.decide(scope).is_empty());
    backup.find_other_history();
    assert!(backup.decide(scope).is_empty());
}

#[test]
fn a_spare_row_counts_again_if_another_holder_is_lost_before_it_is_deleted() {
    let mut backup = Backup::new();
    let pack = backup.add_snapshot(1, HOLDERS);
    backup.delete(Scope::UnreferencedPacks);
    let spare = Target::Row { pack, k: 1, slot: 0 };
    assert_eq!(backup.delete(Scope::SpareRows), [(spare, Reason::Surplus)]);
    assert_eq!(backup.delete(Scope::SpareRows), []);

    let listing = Listing { fragments: vec![key(1, 0)], ..Listing::default() };
    assert!(!backup.decide(Scope::Listing(&friend(0), &listing)).is_empty());
    backup.view.world.holders.remove(&3);
    let deletions = backup.decide(Scope::Listing(&friend(0), &listing));
    assert!(deletions.is_empty());
    assert_eq!(deletions.reprieves(), [Reprieve::Row { pack, k: 1, slot: 0 }]);
}

#[test]
fn a_merge_keeps_the_manifest_that_holders_have_and_not_one_that_was_never_sent() {
    let ledger = &mut Ledger::default();
    let id = PackId([1; 32]);
    let contents = PackContents::Data { volatile: false };
    let data = ledger.add_scanned_pack("photos", &NewPack { id, length: 1000, contents });
    let contents = PackContents::Catalog { manifests: vec![id] };
    ledger.add_scanned_pack("photos", &NewPack { id: PackId([2; 32]), length: 100, contents });

    ledger.adopt_catalog_pack(PackId([3; 32]), 100);
    let theirs = ledger.number(PackId([3; 32])).unwrap();
    ledger.manifest_found(id, 1000, theirs);
    assert_eq!(ledger.manifest_homes()[&data], theirs);
}

#[test]
fn a_large_backup_is_listed_for_old_records_now_and_then_and_for_packs_at_once() {
    let mut backup = Backup::new();
    (1..=250).for_each(|number| _ = backup.add_snapshot(number, HOLDERS));
    let settle = |backup: &mut Backup| {
        backup.ledger.garbage_counted(0, false);
        backup.publish(HOLDERS);
        assert_ne!(backup.delete(Scope::UnreferencedPacks), []);
        backup.ledger.holder(0).unwrap().may_have_garbage
    };
    assert!(settle(&mut backup));
    assert_eq!((0..10).filter(|_| settle(&mut backup)).count(), 5);
    for number in [1, 2] {
        backup.delete(Scope::Forget(&BTreeSet::from([SnapshotId(number)])));
        assert!(settle(&mut backup));
    }
}
