//! Single situations that need virtual time, a faulty friend, or the protocol itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use tokio::time::Instant;

use super::checks::{Judge, read_back};
use super::faulty::Mischief;
use super::machine::HOUR;
use super::network::Socket;
use super::{World, on_virtual_time};
use crate::daemon::api::Request;
use crate::format::fragment::{Fragment, FragmentKey, Key, Maker};
use crate::format::pack::{self, Builder, Kind};
use crate::format::pb::{self, RefusalCode};
use crate::format::record::Record;
use crate::format::signed::{Certificate, issue_grant};
use crate::format::tree::{Entry, EntryKind};
use crate::format::{Installation, SnapshotId, chunk, keys::Keys, phrase::Phrase, seeded_bytes};
use crate::net::{NetError, limit::Limits, link::Link};
use crate::owner::status::{FolderState, FolderStatus};
use crate::owner::{CheckOptions, backup::BackupOptions};

const DAY: Duration = Duration::from_secs(86_400);
const SLOW_CLOCKS: &str = "backup.interval = 'manual'\nmaintenance.probe_interval = '20m'";

impl World {
    /// The friends are machines 1 and up.
    async fn with(friends: usize, settings: &str) -> Self {
        let mut world = Self::new(1, settings).await;
        world.wires.lock().latency = Duration::from_millis(5);
        for _ in 0..friends {
            world.add_friend().await.unwrap();
        }
        (0..6).for_each(|number| world.folder.set(&format!("f{number}"), Some(seeded_bytes(number, 9000))));
        world
    }

    async fn backup(&mut self) -> serde_json::Value {
        self.ask(self.owner, Request::Backup(BackupOptions::default())).await.unwrap()
    }

    fn status(&self) -> FolderStatus {
        self.node(self.owner).unwrap().owner.status().folders.remove(0)
    }

    async fn assert_restores(&mut self, from: usize) -> Vec<String> {
        let reader = self.reader(None);
        let (report, dir) = self.restore(reader, &[from], None).await;
        assert!(report.as_ref().unwrap().is_whole(), "{report:?}");
        assert!(
            read_back(&dir.path().join("back")).into_iter().eq(self
                .folder
                .now()
                .into_iter()
                .map(|(path, (bytes, _))| (path, bytes.to_vec())))
        );
        report.unwrap().warnings
    }

    fn fragments(&self, index: usize) -> Vec<FragmentKey> {
        Judge::default().holding(self, index).fragments.into_iter().collect()
    }

    /// Speaks to `holder` as an installation of `keys`, about the owner's fragments.
    fn link(&self, keys: &Keys, generation: u64, holder: usize) -> Link {
        let me = Installation(seeded_bytes(generation, 32).try_into().unwrap());
        let (transport, certificate) =
            (Arc::new(Socket { wires: self.wires.clone(), me }), Certificate::issue(keys, me, generation));
        Link {
            transport,
            limits: Limits::none(),
            contact: self.contact(holder),
            certificate,
            owner: Keys::new(&self.phrase).identity(),
        }
    }

    fn keys(&self, index: usize) -> Arc<Keys> {
        self.node(index).unwrap().home.me.keys.clone()
    }
}

fn fragment(maker: &Maker, seed: u64, length: usize) -> Fragment {
    let pack = Bytes::from(seeded_bytes(seed, length));
    maker.make(&pack, FragmentKey { pack: pack::id_of(&pack), k: 1, row: 0 }).unwrap()
}

fn refusal<T>(result: Result<T, NetError>) -> Option<RefusalCode> {
    result.err().and_then(|error| error.refusal())
}

#[test]
fn a_restore_goes_round_a_faulty_holder_at_once_and_names_it() {
    use Mischief::*;
    for mischief in
        [WrongBytes, CutShort, Stalls, Trickles, OtherFragment(Vec::new()), Oversized, Garbage, EndlessListing]
    {
        on_virtual_time(async {
            let mut world = World::with(4, SLOW_CLOCKS).await;
            world.backup().await;
            let mischief = if let OtherFragment(_) = mischief {
                OtherFragment(world.fragments(2)[0].to_bytes())
            } else {
                mischief
            };
            world.wires.lock().mischief.insert(world.machines[2].installation, mischief.clone());
            let started = Instant::now();
            let warnings = world.assert_restores(1).await;
            assert!(started.elapsed() < Duration::from_secs(10), "{mischief:?} cost {:?}", started.elapsed());
            assert!(warnings.len() == 1 && warnings[0].starts_with("m2 "), "{mischief:?}: {warnings:?}");
        });
    }
}

#[test]
fn a_backup_becomes_safe_without_a_faulty_holder() {
    use Mischief::*;
    for mischief in [Oversized, Garbage, EndlessProgress, KeepsNothing, WrongBytes] {
        on_virtual_time(async {
            let mut world = World::with(5, "backup.interval = 'manual'\nredundancy.k = 2").await;
            world.backup().await;
            let faulty = (1..6).find(|index| !world.fragments(*index).is_empty()).unwrap();
            world.wires.lock().mischief.insert(world.machines[faulty].installation, mischief.clone());
            world.folder.set("new", Some(seeded_bytes(99, 30_000)));
            world.backup().await;
            world.ask(0, Request::Check(CheckOptions { read_data: false, repair: true })).await.unwrap();
            assert_eq!(world.status().state, FolderState::Safe, "{mischief:?}: {:?}", world.status());
            let mut judge = Judge::default();
            judge.check_status(&world, true);
        });
    }
}

#[test]
fn a_listing_that_fails_is_never_taken_for_an_empty_one() {
    on_virtual_time(async {
        let mut world = World::with(4, SLOW_CLOCKS).await;
        world.backup().await;
        let before: Vec<_> = (1..5).map(|index| world.fragments(index)).collect();
        world.stop(0, true);
        world.machines[0].platter.lock().lose("/home/state".as_ref());
        world.wires.lock().mischief.insert(world.machines[1].installation, Mischief::ListingCutShort);
        world.start(0);
        world.pass(DAY).await;
        assert_eq!((1..5).map(|index| world.fragments(index)).collect::<Vec<_>>(), before);
        assert_eq!(world.status().state, FolderState::Restorable);
    });
}

#[test]
fn a_flood_from_one_friend_or_many_strangers_leaves_the_others_served() {
    on_virtual_time(async {
        let mut world = World::with(1, SLOW_CLOCKS).await;
        let rude = world.install(Phrase::from_secret([7; 32]));
        world.pair(rude, 1, 1 << 20).await.unwrap();
        let mut silent = Vec::new();
        for number in 0..3000u64 {
            let me = if number % 2 == 0 {
                world.machines[rude].installation
            } else {
                Installation(seeded_bytes(number, 32).try_into().unwrap())
            };
            silent.push(Socket { wires: world.wires.clone(), me }.connect(world.machines[1].installation).unwrap());
            tokio::task::yield_now().await;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(tokio::runtime::Handle::current().metrics().num_alive_tasks() < 3000 + 250);
        let started = Instant::now();
        world.backup().await;
        assert!(world.status().state == FolderState::Restorable && started.elapsed() < Duration::from_secs(5));
    });
}

#[test]
fn only_the_owner_reaches_its_fragments_and_a_guardian_cannot_delete() {
    on_virtual_time(async {
        let mut world = World::with(2, SLOW_CLOCKS).await;
        world.pair(2, 1, 1 << 20).await.unwrap();
        world.backup().await;
        let (owner, key) = (Keys::new(&world.phrase), world.fragments(1)[0]);
        let get = async |link: &Link| link.get(key, None, &mut Vec::new(), &AtomicU64::default()).await;
        for keys in [Arc::new(Keys::for_test(9)), world.keys(2)] {
            let link = world.link(&keys, 1, 1);
            let refusals = [
                refusal(link.list(true).await),
                refusal(get(&link).await),
                refusal(link.put(&fragment(&Maker::owner(&keys), 1, 99)).await),
            ];
            assert_eq!(refusals, [Some(RefusalCode::Stranger); 3]);
        }
        assert_eq!(
            refusal(get(&Link { owner: world.keys(2).identity(), ..world.link(&world.keys(2), 0, 1) }).await),
            Some(RefusalCode::Missing)
        );
        let borrowed =
            Link { certificate: world.node(0).unwrap().home.me.certificate.clone(), ..world.link(&owner, 1, 1) };
        assert_eq!(refusal(get(&borrowed).await), Some(RefusalCode::Invalid));
        let reader = world.link(&owner, 0, 1);
        assert!(get(&reader).await.is_ok());
        assert_eq!(refusal(reader.put(&fragment(&Maker::owner(&owner), 1, 99)).await), Some(RefusalCode::Forbidden));

        world.ask(0, Request::FriendGuardian { name: "m2".into(), guardian: true }).await.unwrap();
        let (keys, guardian) = (world.keys(2), world.link(&world.keys(2), 1, 1));
        let grant = issue_grant(&owner, keys.identity());
        guardian
            .put(&fragment(&Maker { keys: &keys, owner: owner.identity(), grant: Some(&grant) }, 1, 99))
            .await
            .unwrap();
        assert_eq!(
            refusal(guardian.delete(guardian.list(false).await.unwrap().fence, &[key], &[]).await),
            Some(RefusalCode::Forbidden)
        );
        world.ask(0, Request::FriendGuardian { name: "m2".into(), guardian: false }).await.unwrap();
        assert_eq!(refusal(get(&guardian).await), Some(RefusalCode::Stranger));
    });
}

#[test]
fn a_late_deletion_is_void_and_no_write_gets_round_the_delay() {
    on_virtual_time(async {
        let mut world = World::with(1, SLOW_CLOCKS).await;
        world.stop(0, false);
        let owner = Keys::new(&world.phrase);
        let (link, good) = (world.link(&owner, 2, 1), fragment(&Maker::owner(&owner), 1, 5000));
        link.put(&good).await.unwrap();
        let fence = link.list(false).await.unwrap().fence;
        assert_eq!(link.put(&good).await, Ok(0));
        assert_eq!(refusal(link.delete(fence, &[good.header.key], &[]).await), Some(RefusalCode::StaleFence));

        link.delete(link.list(false).await.unwrap().fence, &[good.header.key], &[]).await.unwrap();
        let forged = Maker::owner(&owner).make(&seeded_bytes(2, 5000).into(), good.header.key).unwrap();
        assert_eq!(refusal(link.put(&forged).await), Some(RefusalCode::Conflict));
        assert_eq!(refusal(world.link(&owner, 1, 1).put(&good).await), Some(RefusalCode::Superseded));
        assert_eq!(refusal(world.link(&owner, u64::MAX, 1).put(&good).await), Some(RefusalCode::Forbidden));

        // Neither a date years ahead nor a restart with it ends the delay; fourteen days do.
        world.machines[1].clock_error.store(9 * 365 * 86_400, Ordering::Relaxed);
        world.stop(1, true);
        world.start(1);
        world.pass(13 * DAY).await;
        assert_eq!(link.list(true).await.unwrap().deleted_fragments, [good.header.key]);
        world.pass(DAY + HOUR).await;
        assert_eq!(link.list(true).await.unwrap().deleted_fragments, []);
    });
}

#[test]
fn an_interrupted_fragment_resumes() {
    on_virtual_time(async {
        let mut world = World::with(1, SLOW_CLOCKS).await;
        world.stop(0, false);
        let owner = Keys::new(&world.phrase);
        let (link, large) = (world.link(&owner, 2, 1), fragment(&Maker::owner(&owner), 1, 2_000_000));
        world.wires.lock().speeds.insert(world.machines[1].installation, 20_000.0);
        assert!(tokio::time::timeout(Duration::from_secs(70), link.put(&large)).await.is_err());
        world.pass(Duration::from_secs(60)).await;
        assert!((400_000..800_000).contains(&link.put(&large).await.unwrap()));
        assert_eq!(world.fragments(1), [large.header.key]);
    });
}

/// A snapshot whose root has these entries, put straight onto holder 1.
async fn plant(world: &World, folder: &str, entries: &[Entry]) {
    let (keys, mut builder) = (Keys::new(&world.phrase), Builder::default());
    let mut add = |kind, plain: Vec<u8>| {
        builder.push_catalog(kind, keys.chunk_id(&plain), &chunk::seal(&keys, &plain));
        keys.chunk_id(&plain)
    };
    let chunks =
        add(Kind::Directory, entries.iter().flat_map(Message::encode_length_delimited_to_vec).collect()).to_vec();
    let root = Some(Entry { kind: EntryKind::Directory.into(), mode: 0o700, chunks, ..Entry::default() });
    let id = SnapshotId::from(add(
        Kind::Snapshot,
        pb::Snapshot { version: 1, folder: folder.into(), root, ..Default::default() }.encode_to_vec(),
    ));
    let (pack, link) = (Bytes::from(builder.finish_catalog(&keys)), world.link(&keys, 2, 1));
    link.put(&Maker::owner(&keys).make(&pack, FragmentKey { pack: pack::id_of(&pack), k: 1, row: 0 }).unwrap())
        .await
        .unwrap();
    let head = pb::Record {
        version: 1,
        owner: keys.identity().to_vec(),
        generation: 2,
        writer: 1,
        sequence: 1,
        ..Default::default()
    };
    let body = pb::RecordBody { snapshots: vec![id.0], catalog: pack::id_of(&pack).to_vec(), ..Default::default() };
    link.put_record(&Record::make(&keys, head, &body)).await.unwrap();
}

#[test]
fn a_catalog_with_hostile_names_cannot_leave_the_target() {
    let outside = tempfile::tempdir().unwrap();
    let named = |name: &str| Entry { name: name.into(), mode: 0o600, ..Entry::default() };
    let link =
        Entry { kind: EntryKind::Symlink.into(), link_target: outside.path().to_str().unwrap().into(), ..named("a") };
    let folder = |name| Entry { kind: EntryKind::Directory.into(), ..named(name) };
    let absolute = outside.path().join("planted");
    let cases = [
        ("data", vec![named("../planted")]),
        ("data", vec![named(absolute.to_str().unwrap())]),
        ("data", vec![folder("..")]),
        ("data", vec![link.clone(), folder("a")]),
        ("data", vec![link, named("a/planted")]),
        ("..", vec![named("planted")]),
    ];
    let mode = outside.path().metadata().unwrap().permissions();
    for (name, entries) in cases {
        on_virtual_time(async {
            let mut world = World::with(1, SLOW_CLOCKS).await;
            world.stop(0, false);
            plant(&world, name, &entries).await;
            let reader = world.reader(None);
            let (report, dir) = world.restore(reader, &[1], None).await;
            assert!(format!("{report:?}").to_lowercase().contains("damaged"), "{entries:?}: {report:?}");
            assert!(dir.path().read_dir().unwrap().all(|entry| entry.unwrap().file_name() == "back"));
        });
    }
    assert_eq!(
        (outside.path().read_dir().unwrap().count(), outside.path().metadata().unwrap().permissions()),
        (0, mode)
    );
}

#[test]
fn files_that_vanish_or_change_in_the_middle_of_a_scan() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.folder.set("small", Some(vec![1; 100]));
        let mut edited = BTreeMap::new();
        world.folder.meddle(move |folder, how, path| match (how, path) {
            ("stat", "f1") | ("open", "f2") => folder.set(path, None),
            ("read", "f3" | "small") if edited.insert(path.to_owned(), ()).is_none() => {
                folder.set(path, Some(seeded_bytes(77, 700)))
            }
            _ => {}
        });
        let folder = &world.backup().await["folders"][0];
        assert_eq!(
            (&folder["skipped"]["count"], &folder["unsettled"]["count"], &folder["files"]),
            (&0.into(), &0.into(), &5.into())
        );
        world.assert_restores(1).await;
    });
}

#[test]
fn a_file_that_changes_all_day_keeps_its_previous_version_and_is_named() {
    on_virtual_time(async {
        let mut world = World::with(2, "backup.interval = '10m'\nbackup.cache_size = '0'\nredundancy.k = 2").await;
        world.backup().await;
        let (first, mut restorable) = (world.folder.now(), Vec::new());
        world.folder.set("steady", Some(seeded_bytes(50, 9000)));
        // Its holders take turns, and it has always changed by the time the other comes.
        for turn in 0..12 {
            world.stop(1 + turn % 2, false);
            world.folder.set("f0", Some(seeded_bytes(100 + turn as u64, 9000)));
            world.start(2 - turn % 2);
            world.pass(Duration::from_secs(240)).await;
            restorable.push((world.status().last_restorable.unwrap().files, world.status().warnings.concat()));
        }
        assert!(
            restorable
                .iter()
                .any(|(_, warning)| warning.contains("f0") && warning.contains("previous version is kept")),
            "{restorable:?}"
        );
        world.stop(0, false);
        (1..3).for_each(|index| world.start(index));
        let reader = world.reader(None);
        let files = read_back(&world.restore(reader, &[1], None).await.1.path().join("back"));
        assert!(files["f0"] == *first["f0"].0 && files.contains_key("steady"));
    });
}

#[test]
fn a_friend_who_sleeps_every_night_causes_no_repair() {
    on_virtual_time(async {
        let mut world = World::with(6, SLOW_CLOCKS).await;
        world.backup().await;
        let placement = |world: &World| (1..7).map(|index| world.fragments(index)).collect::<Vec<_>>();
        let (before, sleeper) = (placement(&world), (1..7).find(|index| !world.fragments(*index).is_empty()).unwrap());
        for _ in 0..8 {
            world.stop(sleeper, false);
            world.pass(16 * HOUR).await;
            assert_eq!(world.status().state, FolderState::Safe);
            world.start(sleeper);
            world.pass(8 * HOUR).await;
        }
        assert_eq!(placement(&world), before);
        let peers = world.node(0).unwrap().owner.status().peers;
        assert!((peers[sleeper - 1].availability - 1.0 / 3.0).abs() < 0.03, "{:?}", peers[sleeper - 1].availability);
    });
}

#[test]
fn time_without_a_network_gives_up_on_nobody_but_shows_as_risk() {
    on_virtual_time(async {
        let mut world = World::with(5, SLOW_CLOCKS).await;
        world.backup().await;
        world.wires.lock().isolated.insert(world.machines[0].installation);
        (1..6).for_each(|index| world.stop(index, false));
        world.pass(10 * DAY).await;
        assert!(world.node(0).unwrap().owner.status().peers.iter().all(|peer| !peer.gone));
        assert!(
            world.status().state == FolderState::Restorable && world.status().advice.unwrap().contains("not been seen")
        );
    });
}

#[test]
fn a_date_years_out_keeps_snapshots_in_order_and_drops_nothing() {
    on_virtual_time(async {
        let mut world = World::with(
            3,
            "backup.interval = 'manual'\nmaintenance.probe_interval = '20m'\nretention.last = 1\nretention.hourly = 3",
        )
        .await;
        let mut ids = Vec::new();
        for years in [0, 0, 0, 40, -50, 0] {
            world.machines[0].clock_error.store(years * 365 * 86_400, Ordering::Relaxed);
            world.folder.set("when", Some(vec![ids.len() as u8]));
            ids.push(world.backup().await["folders"][0]["snapshot"].as_str().unwrap().to_owned());
            world.ask(0, Request::Prune(Default::default())).await.unwrap();
            world.pass(HOUR).await;
            assert_eq!(world.status().state, FolderState::Safe);
            world.assert_restores(1).await;
        }
        assert_eq!(
            world.node(0).unwrap().owner.snapshots(false).into_iter().map(|row| row.id).collect::<Vec<_>>(),
            ids
        );
    });
}

#[test]
fn a_machine_that_was_off_catches_up_and_reports_a_long_gap() {
    on_virtual_time(async {
        let mut world = World::with(3, "maintenance.probe_interval = '20m'").await;
        world.backup().await;
        (0..4).for_each(|index| world.stop(index, false));
        world.folder.set("meanwhile", Some(vec![1]));
        tokio::time::sleep(20 * DAY).await;
        (0..4).rev().for_each(|index| world.start(index));
        world.pass(Duration::from_secs(60)).await;
        let status = world.status();
        assert_eq!((status.state, status.files), (FolderState::Safe, 7));
        assert!(status.warnings.concat().contains("no backup for 20 days"), "{status:?}");
    });
}

#[test]
fn on_a_thin_uplink_every_pack_reaches_k_before_any_gets_more() {
    on_virtual_time(async {
        let mut world = World::with(
            4,
            "backup.interval = 'manual'\nnetwork.upload_limit = '10kB/s'\nbackup.checkpoint_size = '1GB'",
        )
        .await;
        world.folder.set("large", Some(seeded_bytes(9, 400_000)));
        world.begin(0, Request::Backup(BackupOptions::default()));
        while world.status().last_restorable.is_none() {
            world.pass(Duration::from_millis(500)).await;
        }
        let status = world.status();
        assert!(status.k == Some(2) && status.stored_bytes < status.data_bytes * 5 / 4, "{status:?}");
        world.pass(HOUR).await;
        assert_eq!((world.status().state, world.status().n), (FolderState::Safe, Some(4)));
    });
}

#[test]
fn packs_that_stay_below_k_get_a_lower_one() {
    on_virtual_time(async {
        let mut world = World::with(5, SLOW_CLOCKS).await;
        (3..6).for_each(|index| world.stop(index, false));
        world.backup().await;
        assert_eq!((world.status().state, world.status().k), (FolderState::Uploading, Some(3)));
        world.pass(3 * DAY).await;
        assert_eq!((world.status().state, world.status().k), (FolderState::Restorable, Some(1)));
    });
}

#[test]
fn the_returning_owner_finds_a_guardians_wrong_row() {
    on_virtual_time(async {
        let mut world = World::with(5, "backup.interval = 'manual'\nredundancy.k = 2").await;
        world.backup().await;
        world.ask(0, Request::FriendGuardian { name: "m1".into(), guardian: true }).await.unwrap();
        world.stop(0, false);
        let (spare, holder): (Vec<usize>, Vec<usize>) = (1..6).partition(|index| world.fragments(*index).is_empty());
        let (owner, keys, key) =
            (Keys::new(&world.phrase), world.keys(1), FragmentKey { row: 77, ..world.fragments(holder[0])[0] });
        let maker = Maker { keys: &keys, owner: owner.identity(), grant: Some(&issue_grant(&owner, keys.identity())) };
        world.link(&keys, 1, spare[0]).put(&maker.make(&seeded_bytes(5, 8000).into(), key).unwrap()).await.unwrap();
        world.start(0);
        let report = world.ask(0, Request::Check(CheckOptions { read_data: false, repair: true })).await.unwrap();
        assert_eq!((&report["damaged"], world.fragments(spare[0])), (&1.into(), Vec::new()));
    });
}

#[test]
fn a_group_of_two_hundred_keeps_each_node_to_a_few_dozen() {
    on_virtual_time(async {
        let mut world = World::with(0, SLOW_CLOCKS).await;
        let code = world.ask(0, Request::GroupInvite { quota: Some(1 << 30) }).await.unwrap()["code"]
            .as_str()
            .unwrap()
            .to_owned();
        // Most only leave their cards, or the test would check forty thousand signatures.
        let founder = Keys::new(&world.phrase).identity();
        let code_key =
            crate::format::group::CodeKey::new(&crate::format::code::Invite::parse(&code).ok().unwrap().secret);
        for number in 1..200u8 {
            if number % 20 == 0 {
                let member = world.install(Phrase::from_secret([number; 32]));
                world.ask(member, Request::Join { code: code.clone(), quota: Some(1 << 30) }).await.unwrap();
                continue;
            }
            let (keys, contact) =
                (Keys::for_test(number), pb::Contact { installation: vec![number; 32], ..world.contact(0).to_pb() });
            let (identity, ticket) = (keys.identity().to_vec(), code_key.ticket(founder, keys.identity()));
            let card = pb::Card {
                version: 1,
                identity,
                founder: founder.to_vec(),
                generation: 1,
                sequence: 1,
                ticket,
                contact: Some(contact),
                ..Default::default()
            };
            let cards = vec![crate::format::signed::Signable::sign(&card, &keys)];
            world
                .link(&keys, 1, 0)
                .roster(pb::Roster { founder: founder.to_vec(), cards, ..Default::default() })
                .await
                .unwrap();
        }
        for _ in 0..14 {
            world.pass(HOUR / 3).await;
            for index in 0..world.machines.len() {
                assert!(world.node(index).unwrap().home.friends.get().active().count() <= 36);
            }
        }
        assert!(
            (0..world.machines.len()).all(|index| world.node(index).unwrap().home.friends.get().friends.len() == 199)
        );
        world.backup().await;
        assert_eq!((world.status().state, world.status().k), (FolderState::Safe, Some(5)));
    });
}

#[test]
fn a_holder_ten_times_slower_is_not_waited_for() {
    let time_with = |slowness: f64| {
        on_virtual_time(async {
            let mut world = World::with(5, "backup.interval = 'manual'\nredundancy.k = 2").await;
            world.backup().await;
            let slow = (1..6).find(|index| !world.fragments(*index).is_empty()).unwrap();
            world.wires.lock().speeds = (1..6)
                .map(|index| {
                    (world.machines[index].installation, if index == slow { 4000.0 / slowness } else { 4000.0 })
                })
                .collect();
            world.folder.set("large", Some(seeded_bytes(9, 1_500_000)));
            let started = Instant::now();
            assert_eq!(world.backup().await["folders"][0]["state"], "safe");
            let backed_up = started.elapsed();
            // A restore cannot do without the holder that it starts from.
            world.assert_restores(slow % 5 + 1).await;
            [backed_up, started.elapsed() - backed_up]
        })
    };
    let (even, uneven) = (time_with(1.0), time_with(10.0));
    assert!(uneven[0] < even[0].mul_f64(1.1) && uneven[1] < even[1].mul_f64(1.1), "{even:?} {uneven:?}");
}

#[test]
fn every_placement_ends_safe_and_restores() {
    for placement in ["fastest", "coverage"] {
        on_virtual_time(async {
            let settings = format!("{SLOW_CLOCKS}\nredundancy.k = 2\nscheduling.placement = '{placement}'");
            let mut world = World::with(8, &settings).await;
            world.folder.set("large", Some(seeded_bytes(9, 1_000_000)));
            assert_eq!(world.backup().await["folders"][0]["state"], "safe");
            let used: Vec<usize> = (1..9).filter(|index| !world.fragments(*index).is_empty()).collect();
            assert_eq!(used.len() == 8, placement == "fastest", "{used:?}");
            let holding = |world: &World| (1..9).map(|index| world.fragments(index)).collect::<Vec<_>>();
            world.pass(HOUR * 24).await;
            let settled = holding(&world);
            world.pass(HOUR * 24).await;
            assert!(settled == holding(&world) && world.status().state == FolderState::Safe);
            world.assert_restores(used[0]).await;
        });
    }
}
