//! Where fragments go, and in what order.

use super::*;
use crate::cluster_test::network::Line;

#[test]
fn a_backlog_longer_than_the_queues_is_worked_off_while_the_scan_goes_on() {
    on_virtual_time(async {
        // The uplink is so slow that every fragment beyond the first k waits until the end.
        let mut world =
            World::with(5, &format!("{SLOW_CLOCKS}\nnetwork.upload_limit = '20kB/s'")).await;
        for number in 0..70 {
            world.folder.set(&format!("g{number}"), Some(seeded_bytes(100 + number, 90_000)));
        }
        assert_eq!(world.backup().await["folders"][0]["state"], "safe");
        let counts: Vec<usize> = (1..6).map(|index| world.fragments(index).len()).collect();
        assert!(counts[0] > 600 && counts.iter().all(|count| *count == counts[0]), "{counts:?}");
        assert_eq!(world.node(0).unwrap().owner.reporter.status().sending_bytes, 0);
        world.assert_restores(1).await;
    });
}

#[test]
fn on_a_thin_uplink_every_pack_reaches_k_before_any_gets_more() {
    on_virtual_time(async {
        let mut world = World::with(
            4,
            "backup.interval = 'manual'\nnetwork.upload_limit = '10kB/s'\n\
             backup.checkpoint_size = '1GB'\nredundancy.k = 2",
        )
        .await;
        world.folder.set("large", Some(seeded_bytes(9, 400_000)));
        world.begin(0, Request::Backup(BackupOptions::default()));
        while world.status().last_restorable.is_none() {
            world.pass(Duration::from_millis(500)).await;
        }
        let status = world.status();
        assert!(
            status.k == Some(2) && status.stored_bytes < status.data_bytes * 5 / 4,
            "{status:?}"
        );
        world.pass(HOUR).await;
        assert_eq!(world.status().state, FolderState::Safe);
        assert_eq!(world.status().n, Some(4));
    });
}

#[test]
fn packs_that_stay_below_k_get_a_lower_one() {
    on_virtual_time(async {
        let mut world = World::with(5, SLOW_CLOCKS).await;
        for index in 2..6 {
            world.stop(index, false);
        }
        world.backup().await;
        assert_eq!(world.status().state, FolderState::Uploading);
        assert_eq!(world.status().k, Some(2));
        world.pass(3 * DAY).await;
        assert_eq!(world.status().state, FolderState::Restorable);
        assert_eq!(world.status().k, Some(1));
    });
}

#[test]
fn the_returning_owner_finds_a_guardians_wrong_row() {
    on_virtual_time(async {
        let mut world = World::with(6, "backup.interval = 'manual'\nredundancy.k = 2").await;
        world.backup().await;
        world.ask(0, Request::FriendGuardian { name: "m1".into(), guardian: true }).await.unwrap();
        world.stop(0, false);
        let (spare, holder): (Vec<usize>, Vec<usize>) =
            (1..7).partition(|index| world.fragments(*index).is_empty());
        let owner = Keys::new(&world.phrase);
        let keys = world.keys(1);
        let key = FragmentKey { row: 77, ..world.fragments(holder[0])[0] };
        let maker = Maker {
            keys: &keys,
            owner: owner.identity(),
            grant: Some(&issue_grant(&owner, keys.identity())),
        };
        world
            .link(&keys, 1, spare[0])
            .put(&maker.make(&seeded_bytes(5, 8000).into(), key).unwrap())
            .await
            .unwrap();
        world.start(0);
        let report = world
            .ask(0, Request::Check(CheckOptions { read_data: false, repair: true }))
            .await
            .unwrap();
        assert_eq!(report["damaged"], 1);
        assert_eq!(world.fragments(spare[0]), []);
    });
}

#[test]
fn a_group_of_two_hundred_keeps_each_node_to_a_few_dozen() {
    on_virtual_time(async {
        let mut world = World::with(0, SLOW_CLOCKS).await;
        let code =
            world.ask(0, Request::GroupInvite { quota: Some(1 << 30) }).await.unwrap()["code"]
                .as_str()
                .unwrap()
                .to_owned();
        // Most members are only cards, not machines, or the test would check 40,000 signatures.
        let founder = Keys::new(&world.phrase).identity();
        let code_key = crate::format::group::CodeKey::new(
            &crate::format::code::Invite::parse(&code).ok().unwrap().secret,
        );
        for number in 1..200u8 {
            if number % 20 == 0 {
                let member = world.install(Phrase::from_secret([number; 32]));
                world
                    .ask(member, Request::Join { code: code.clone(), quota: Some(1 << 30) })
                    .await
                    .unwrap();
                continue;
            }
            let keys = Keys::for_test(number);
            let contact =
                pb::Contact { installation: vec![number; 32], ..world.contact(0).to_pb() };
            let identity = keys.identity().to_vec();
            let ticket = code_key.ticket(founder, keys.identity());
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
        for index in 0..world.machines.len() {
            assert_eq!(world.node(index).unwrap().home.friends.get().friends.len(), 199);
        }
        world.backup().await;
        assert_eq!(world.status().state, FolderState::Safe);
        assert_eq!(world.status().k, Some(5));
    });
}

#[test]
fn a_holder_ten_times_slower_is_not_waited_for() {
    let time_with = |slowness: f64| {
        on_virtual_time(async {
            let mut world = World::with(5, "backup.interval = 'manual'\nredundancy.k = 2").await;
            world.backup().await;
            let slow = (1..6).find(|index| !world.fragments(*index).is_empty()).unwrap();
            world.network.lock().speeds = (1..6)
                .map(|index| {
                    (
                        world.machines[index].installation,
                        if index == slow { 4000.0 / slowness } else { 4000.0 },
                    )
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
    let even = time_with(1.0);
    let uneven = time_with(10.0);
    assert!(
        uneven[0] < even[0].mul_f64(1.1) && uneven[1] < even[1].mul_f64(1.1),
        "{even:?} {uneven:?}"
    );
}

#[test]
fn every_placement_ends_safe_and_restores() {
    for placement in ["fastest", "coverage"] {
        on_virtual_time(async {
            let settings =
                format!("{SLOW_CLOCKS}\nredundancy.k = 2\nscheduling.placement = '{placement}'");
            let mut world = World::with(8, &settings).await;
            world.folder.set("large", Some(seeded_bytes(9, 1_000_000)));
            assert_eq!(world.backup().await["folders"][0]["state"], "safe");
            let used: Vec<usize> =
                (1..9).filter(|index| !world.fragments(*index).is_empty()).collect();
            assert_eq!(used.len() == 8, placement == "fastest", "{used:?}");
            let holding =
                |world: &World| (1..9).map(|index| world.fragments(index)).collect::<Vec<_>>();
            world.pass(HOUR * 24).await;
            let settled = holding(&world);
            world.pass(HOUR * 24).await;
            assert!(settled == holding(&world) && world.status().state == FolderState::Safe);
            world.assert_restores(used[0]).await;
        });
    }
}

/// Each transfer has its own limit, as when the round trip bounds it.
#[test]
fn a_distant_holder_that_is_no_longer_slow_is_measured_again() {
    is_measured_again(|world, index, speed| {
        world.network.lock().speeds.insert(world.machines[index].installation, speed);
    });
}

#[test]
fn a_holder_whose_line_is_no_longer_slow_is_measured_again() {
    is_measured_again(|world, index, speed| {
        let line = Line::new(speed, speed);
        world.network.lock().lines.insert(world.machines[index].installation, line);
    });
}

fn is_measured_again(set_speed: impl Fn(&World, usize, f64)) {
    on_virtual_time(async {
        let mut world = World::with(5, "backup.interval = 'manual'\nredundancy.k = 2").await;
        world.backup().await;
        let slow = (1..6).find(|index| !world.fragments(*index).is_empty()).unwrap();
        let marks = |world: &World| {
            world.node(0).unwrap().owner.state.read().uploads.transfers().slow.len()
        };
        (1..6).for_each(|index| set_speed(&world, index, 4000.0));
        set_speed(&world, slow, 400.0);
        world.folder.set("large", Some(seeded_bytes(9, 500_000)));
        world.backup().await;
        assert_eq!(marks(&world), 1);

        set_speed(&world, slow, 4000.0);
        world.pass(HOUR).await;
        world.backup().await;
        assert_eq!(marks(&world), 0);
        // Without this one, the backup cannot be safe unless the other takes its share.
        world.stop(slow % 5 + 1, false);
        world.folder.set("large", Some(seeded_bytes(10, 500_000)));
        world.backup().await;
        assert_eq!(marks(&world), 0);
        let state = &world.node(0).unwrap().owner.state;
        assert!(state.read().holders.downlink(world.machines[slow].identity) > Some(2000.0));
    });
}
