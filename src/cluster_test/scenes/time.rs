//! Files, friends and clocks that change as time passes.

use super::*;

#[test]
fn files_that_vanish_or_change_in_the_middle_of_a_scan() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        world.folder.set("small", Some(vec![1; 100]));
        let mut edited = BTreeSet::new();
        world.folder.before_access(move |folder, kind, path| match (kind, path) {
            ("stat", "f1") | ("open", "f2") => folder.set(path, None),
            ("read", "f3" | "small") if edited.insert(path.to_owned()) => {
                folder.set(path, Some(seeded_bytes(77, 700)))
            }
            _ => {}
        });
        let folder = &world.backup().await["folders"][0];
        assert_eq!(folder["skipped"]["count"], 0);
        assert_eq!(folder["unsettled"]["count"], 0);
        assert_eq!(folder["files"], 5);
        world.assert_restores(1).await;
    });
}

#[test]
fn a_file_that_changes_all_day_keeps_its_previous_version_and_is_named() {
    on_virtual_time(async {
        let mut world =
            World::with(2, "backup.interval = '10m'\nbackup.cache_size = '0'\nredundancy.k = 2")
                .await;
        world.backup().await;
        let first = world.folder.now();
        let mut restorable = Vec::new();
        world.folder.set("steady", Some(seeded_bytes(50, 9000)));
        // The two holders are online in turns, and the file changes at every turn.
        for turn in 0..12 {
            world.stop(1 + turn % 2, false);
            world.folder.set("f0", Some(seeded_bytes(100 + turn as u64, 9000)));
            world.start(2 - turn % 2);
            world.pass(Duration::from_secs(240)).await;
            restorable.push((
                world.status().last_restorable.unwrap().files,
                world.status().warnings.concat(),
            ));
        }
        assert!(
            restorable.iter().any(|(_, warning)| warning.contains("f0")
                && warning.contains("previous version is kept")),
            "{restorable:?}"
        );
        world.stop(0, false);
        for index in 1..3 {
            world.start(index);
        }
        let reader = world.reader(None);
        let (_, dir) = world.restore(reader, &[1], None).await;
        let files = read_back(&dir.path().join("back"));
        assert!(files["f0"] == *first["f0"].0 && files.contains_key("steady"));
    });
}

#[test]
fn a_friend_who_sleeps_every_night_causes_no_repair() {
    on_virtual_time(async {
        let mut world = World::with(6, SLOW_CLOCKS).await;
        world.backup().await;
        let placement =
            |world: &World| (1..7).map(|index| world.fragments(index)).collect::<Vec<_>>();
        let before = placement(&world);
        let sleeper = (1..7).find(|index| !world.fragments(*index).is_empty()).unwrap();
        for _ in 0..8 {
            world.stop(sleeper, false);
            world.pass(16 * HOUR).await;
            assert_eq!(world.status().state, FolderState::Safe);
            world.start(sleeper);
            world.pass(8 * HOUR).await;
        }
        assert_eq!(placement(&world), before);
        let peers = world.node(0).unwrap().owner.reporter.status().peers;
        assert!(
            (peers[sleeper - 1].availability - 1.0 / 3.0).abs() < 0.03,
            "{:?}",
            peers[sleeper - 1].availability
        );
    });
}

#[test]
fn time_without_a_network_gives_up_on_nobody_but_shows_as_risk() {
    on_virtual_time(async {
        let mut world = World::with(5, &format!("{SLOW_CLOCKS}\nredundancy.k = 3")).await;
        world.backup().await;
        world.network.lock().isolated.insert(world.machines[0].installation);
        for index in 1..6 {
            world.stop(index, false);
        }
        world.pass(10 * DAY).await;
        assert!(world.node(0).unwrap().owner.reporter.status().peers.iter().all(|peer| !peer.gone));
        assert!(
            world.status().state == FolderState::Restorable
                && world.status().advice.unwrap().contains("not been seen")
        );
    });
}

#[test]
fn a_date_years_out_keeps_snapshots_in_order_and_drops_nothing() {
    on_virtual_time(async {
        let mut world = World::with(
            3,
            "backup.interval = 'manual'\nmaintenance.probe_interval = '20m'\n\
             retention.last = 1\nretention.hourly = 3",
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
            world
                .node(0)
                .unwrap()
                .owner
                .reporter
                .snapshots(false)
                .into_iter()
                .map(|row| row.id)
                .collect::<Vec<_>>(),
            ids
        );
    });
}

#[test]
fn a_machine_that_was_off_catches_up_and_reports_a_long_gap() {
    on_virtual_time(async {
        let mut world = World::with(3, "maintenance.probe_interval = '20m'").await;
        world.backup().await;
        for index in 0..4 {
            world.stop(index, false);
        }
        world.folder.set("meanwhile", Some(vec![1]));
        tokio::time::sleep(20 * DAY).await;
        for index in (0..4).rev() {
            world.start(index);
        }
        world.pass(Duration::from_secs(60)).await;
        let status = world.status();
        assert_eq!(status.state, FolderState::Safe);
        assert_eq!(status.files, 7);
        assert!(status.warnings.concat().contains("no backup for 20 days"), "{status:?}");
    });
}

#[test]
fn a_safe_backup_of_long_ago_or_of_another_path_is_not_called_up_to_date() {
    on_virtual_time(async {
        let mut world = World::with(3, SLOW_CLOCKS).await;
        let is_fine = |world: &World| {
            world.node(0).unwrap().owner.reporter.status().summary == "Your data is safe."
        };
        world.backup().await;
        assert!(is_fine(&world));
        world.machines[0].clock_error.store(40 * 86_400, Ordering::Relaxed);
        assert!(!is_fine(&world));
        world.backup().await;
        assert!(is_fine(&world));
        world.ask(0, Request::FolderRemove { name: "data".into() }).await.unwrap();
        let other = crate::owner::backup::FolderOptions {
            path: "/other/data".into(),
            ..Default::default()
        };
        world.ask(0, Request::FolderAdd(other)).await.unwrap();
        assert!(
            !is_fine(&world)
                && world.status().advice.unwrap().contains("not been read at this path")
        );
    });
}
