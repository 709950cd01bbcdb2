//! Peers that fail, lie or overreach.

use super::*;

#[test]
fn a_restore_goes_round_a_faulty_holder_at_once_and_names_it() {
    use Fault::*;
    for fault in [
        WrongBytes,
        CutShort,
        Stalls,
        Trickles,
        OtherFragment(Vec::new()),
        Oversized,
        Garbage,
        EndlessListing,
    ] {
        on_virtual_time(async {
            let mut world = World::with(4, SLOW_CLOCKS).await;
            world.backup().await;
            let fault = if let OtherFragment(_) = fault {
                OtherFragment(world.fragments(2)[0].to_bytes())
            } else {
                fault
            };
            world.network.lock().faults.insert(world.machines[2].installation, fault.clone());
            let started = Instant::now();
            let warnings = world.assert_restores(1).await;
            assert!(
                started.elapsed() < Duration::from_secs(10),
                "{fault:?} cost {:?}",
                started.elapsed()
            );
            assert!(
                warnings.len() == 1 && warnings[0].starts_with("m2 "),
                "{fault:?}: {warnings:?}"
            );
        });
    }
}

#[test]
fn a_backup_becomes_safe_without_a_faulty_holder() {
    use Fault::*;
    for fault in [Oversized, Garbage, EndlessProgress, KeepsNothing, WrongBytes] {
        on_virtual_time(async {
            let mut world = World::with(5, "backup.interval = 'manual'\nredundancy.k = 2").await;
            world.backup().await;
            let faulty = (1..6).find(|index| !world.fragments(*index).is_empty()).unwrap();
            world.network.lock().faults.insert(world.machines[faulty].installation, fault.clone());
            world.folder.set("new", Some(seeded_bytes(99, 30_000)));
            world.backup().await;
            world
                .ask(0, Request::Check(CheckOptions { read_data: false, repair: true }))
                .await
                .unwrap();
            assert_eq!(world.status().state, FolderState::Safe, "{fault:?}: {:?}", world.status());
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
        world.machines[0].disk.lock().lose("/home/state".as_ref());
        world.network.lock().faults.insert(world.machines[1].installation, Fault::ListingCutShort);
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
        let flooder = world.install(Phrase::from_secret([7; 32]));
        world.pair(flooder, 1, 1 << 20).await.unwrap();
        let mut silent = Vec::new();
        for number in 0..3000u64 {
            let me = if number % 2 == 0 {
                world.machines[flooder].installation
            } else {
                Installation(seeded_bytes(number, 32).try_into().unwrap())
            };
            silent.push(
                Socket { network: world.network.clone(), me }
                    .connect(world.machines[1].installation)
                    .unwrap(),
            );
            tokio::task::yield_now().await;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(tokio::runtime::Handle::current().metrics().num_alive_tasks() < 3000 + 250);
        let started = Instant::now();
        world.backup().await;
        assert!(
            world.status().state == FolderState::Restorable
                && started.elapsed() < Duration::from_secs(5)
        );
    });
}

#[test]
fn only_the_owner_reaches_its_fragments_and_a_guardian_cannot_delete() {
    on_virtual_time(async {
        let mut world = World::with(2, SLOW_CLOCKS).await;
        world.pair(2, 1, 1 << 20).await.unwrap();
        world.backup().await;
        let owner = Keys::new(&world.phrase);
        let key = world.fragments(1)[0];
        let get =
            async |link: &Link| link.get(key, None, &mut Vec::new(), &AtomicU64::default()).await;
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
            refusal(
                get(&Link { owner: world.keys(2).identity(), ..world.link(&world.keys(2), 0, 1) })
                    .await
            ),
            Some(RefusalCode::Missing)
        );
        let borrowed = Link {
            certificate: world.node(0).unwrap().home.me.certificate.clone(),
            ..world.link(&owner, 1, 1)
        };
        assert_eq!(refusal(get(&borrowed).await), Some(RefusalCode::Invalid));
        let reader = world.link(&owner, 0, 1);
        assert!(get(&reader).await.is_ok());
        assert_eq!(
            refusal(reader.put(&fragment(&Maker::owner(&owner), 1, 99)).await),
            Some(RefusalCode::Forbidden)
        );

        world.ask(0, Request::FriendGuardian { name: "m2".into(), guardian: true }).await.unwrap();
        let keys = world.keys(2);
        let guardian = world.link(&world.keys(2), 1, 1);
        let grant = issue_grant(&owner, keys.identity());
        guardian
            .put(&fragment(
                &Maker { keys: &keys, owner: owner.identity(), grant: Some(&grant) },
                1,
                99,
            ))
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
        let link = world.link(&owner, 2, 1);
        let good = fragment(&Maker::owner(&owner), 1, 5000);
        link.put(&good).await.unwrap();
        let fence = link.list(false).await.unwrap().fence;
        assert_eq!(link.put(&good).await, Ok(0));
        assert_eq!(
            refusal(link.delete(fence, &[good.header.key], &[]).await),
            Some(RefusalCode::StaleFence)
        );

        link.delete(link.list(false).await.unwrap().fence, &[good.header.key], &[]).await.unwrap();
        let forged =
            Maker::owner(&owner).make(&seeded_bytes(2, 5000).into(), good.header.key).unwrap();
        assert_eq!(refusal(link.put(&forged).await), Some(RefusalCode::Conflict));
        assert_eq!(
            refusal(world.link(&owner, 1, 1).put(&good).await),
            Some(RefusalCode::Superseded)
        );
        assert_eq!(
            refusal(world.link(&owner, u64::MAX, 1).put(&good).await),
            Some(RefusalCode::Forbidden)
        );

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

/// A fragment of this length, and the owner's link to a holder that takes `speed` bytes a second.
async fn long_upload(length: usize, speed: f64) -> (World, Link, Fragment) {
    let mut world = World::with(1, SLOW_CLOCKS).await;
    world.stop(0, false);
    world.network.lock().speeds.insert(world.machines[1].installation, speed);
    let owner = Keys::new(&world.phrase);
    let link = world.link(&owner, 2, 1);
    (world, link, fragment(&Maker::owner(&owner), 1, length))
}

#[test]
fn an_interrupted_fragment_resumes() {
    on_virtual_time(async {
        let (mut world, link, large) = long_upload(2_000_000, 20_000.0).await;
        assert!(tokio::time::timeout(Duration::from_secs(70), link.put(&large)).await.is_err());
        world.pass(Duration::from_secs(60)).await;
        assert!((400_000..800_000).contains(&link.put(&large).await.unwrap()));
        assert_eq!(world.fragments(1), [large.header.key]);
    });
}

/// After a crash or a new address, the holder does not know that the first attempt is over.
#[test]
fn an_upload_that_hangs_does_not_keep_out_its_own_retry() {
    on_virtual_time(async {
        let (mut world, lost, large) = long_upload(2_000_000, 200_000.0).await;
        let holder = world.machines[1].installation;
        assert!(tokio::time::timeout(Duration::from_secs(7), lost.put(&large)).await.is_err());
        let sender = Certificate::read(&lost.certificate).unwrap().installation;
        world.network.lock().severed.insert((sender, holder));
        world.pass(Duration::from_secs(1)).await;

        let link = world.link(&Keys::new(&world.phrase), 3, 1);
        assert_eq!(refusal(link.put(&large).await), Some(RefusalCode::Busy));
        world.pass(Duration::from_secs(6)).await;
        assert!((400_000..1_000_000).contains(&link.put(&large).await.unwrap()));
        assert_eq!(world.fragments(1), [large.header.key]);
    });
}

/// As when a copy of the home runs beside the original.
#[test]
fn an_upload_that_is_alive_outlasts_others_of_the_same_fragment() {
    on_virtual_time(async {
        let (_world, link, large) = long_upload(200_000, 5000.0).await;
        let others = async {
            for _ in 0..10 {
                tokio::time::sleep(Duration::from_secs(2)).await;
                assert_eq!(refusal(link.put(&large).await), Some(RefusalCode::Busy));
            }
        };
        let (sent, ()) = tokio::join!(link.put(&large), others);
        assert_eq!(sent.unwrap(), large.header.length());
    });
}

/// A snapshot whose root has these entries, put straight onto holder 1.
async fn store_snapshot(world: &World, folder: &str, entries: &[Entry]) {
    let keys = Keys::new(&world.phrase);
    let mut builder = Builder::default();
    let mut add = |kind, plain: Vec<u8>| {
        builder.push_catalog(kind, keys.chunk_id(&plain), &chunk::seal(&keys, &plain));
        keys.chunk_id(&plain)
    };
    let chunks = add(
        Kind::Directory,
        entries.iter().flat_map(Message::encode_length_delimited_to_vec).collect(),
    )
    .to_vec();
    let root =
        Some(Entry { kind: EntryKind::Directory.into(), mode: 0o700, chunks, ..Entry::default() });
    let id = SnapshotId::from(add(
        Kind::Snapshot,
        pb::Snapshot { version: 1, folder: folder.into(), root, ..Default::default() }
            .encode_to_vec(),
    ));
    let pack = Bytes::from(builder.finish_catalog(&keys));
    let link = world.link(&keys, 2, 1);
    link.put(
        &Maker::owner(&keys)
            .make(&pack, FragmentKey { pack: pack::id_of(&pack), k: 1, row: 0 })
            .unwrap(),
    )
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
    let body = pb::RecordBody {
        snapshots: vec![id.0],
        catalog: pack::id_of(&pack).to_vec(),
        ..Default::default()
    };
    link.put_record(&Record::make(&keys, head, &body)).await.unwrap();
}

#[test]
fn a_catalog_with_hostile_names_cannot_leave_the_target() {
    let outside = tempfile::tempdir().unwrap();
    let named = |name: &str| Entry { name: name.into(), mode: 0o600, ..Entry::default() };
    let link = Entry {
        kind: EntryKind::Symlink.into(),
        link_target: outside.path().to_str().unwrap().into(),
        ..named("a")
    };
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
            store_snapshot(&world, name, &entries).await;
            let reader = world.reader(None);
            let (report, dir) = world.restore(reader, &[1], None).await;
            assert!(
                format!("{report:?}").to_lowercase().contains("damaged"),
                "{entries:?}: {report:?}"
            );
            assert!(
                dir.path().read_dir().unwrap().all(|entry| entry.unwrap().file_name() == "back")
            );
        });
    }
    assert_eq!(outside.path().read_dir().unwrap().count(), 0);
    assert_eq!(outside.path().metadata().unwrap().permissions(), mode);
}
