//! Friends who have removed the owner, or no longer have its data.

use super::*;
use crate::cluster_test::machine::paths;
use crate::store::fragment_store::FragmentStore;

fn settings() -> String {
    format!("{SLOW_CLOCKS}\nhooks.on_alert = 'notify'\nhosting.grace_period = '1d'")
}

/// A world whose alert task has seen the backup safe on three friends.
async fn safe_world() -> World {
    let mut world = World::with(3, &settings()).await;
    world.backup().await;
    world.pass(HOUR).await;
    assert_eq!(world.status().state, FolderState::Safe);
    world
}

fn warnings(world: &World) -> String {
    world.node(world.owner).unwrap().owner.reporter.status().warnings.join("\n")
}

fn last_alert(world: &World) -> String {
    world.hooks.lock().last().cloned().unwrap_or_default()
}

async fn remove_owner(world: &mut World, friend: usize, now: bool) {
    world.ask(friend, Request::FriendRemove { name: "m0".into(), now }).await.unwrap();
}

#[test]
fn a_friend_who_removed_us_stops_counting_until_it_takes_us_back() {
    on_virtual_time(async {
        let mut world = safe_world().await;
        remove_owner(&mut world, 1, true).await;
        world.pass(HOUR).await;
        assert_eq!(world.status().state, FolderState::Restorable);
        assert!(warnings(&world).contains("m1 no longer knows you"), "{}", warnings(&world));
        assert!(last_alert(&world).contains("EVENT=unsafe"));

        // What it has said is remembered over a restart, though it cannot be asked again.
        world.stop(1, false);
        world.stop(0, true);
        world.start(0);
        assert_eq!(world.status().state, FolderState::Restorable);

        world.start(1);
        world.pair(0, 1, 1 << 30).await.unwrap();
        world.pass(HOUR).await;
        assert_eq!(world.status().state, FolderState::Safe);
        assert_eq!(warnings(&world), "");
        assert!(last_alert(&world).contains("EVENT=recovered"));
    });
}

#[test]
fn what_a_friend_who_removed_us_held_is_repaired_at_once() {
    on_virtual_time(async {
        let mut world = World::with(3, &format!("{SLOW_CLOCKS}\nredundancy.k = 1")).await;
        world.backup().await;
        let spare = world.add_friend().await.unwrap();
        remove_owner(&mut world, 1, true).await;
        world.pass(HOUR).await;
        assert_eq!(world.fragments(spare).len(), world.fragments(2).len());
        assert_eq!(world.status().state, FolderState::Safe);
    });
}

#[test]
fn a_missing_store_does_not_count_until_it_is_back_or_filled_again() {
    on_virtual_time(async {
        let mut world = safe_world().await;
        let env = world.node(1).unwrap().home.env.clone();
        let store = paths().home.join("store");
        let marker = store.join("store.json");
        let own_marker = env.disk.read(&marker, 4096).unwrap();
        // Another disk is mounted in its place.
        let other = FragmentStore::open_or_create(env.clone(), "/other".into()).unwrap();
        let other_marker = env.disk.read(&other.root().join("store.json"), 4096).unwrap();
        for is_lost in [false, true] {
            env.disk.write_durably(&marker, &[&other_marker]).unwrap();
            world.pass(HOUR).await;
            assert_eq!(world.status().state, FolderState::Restorable);
            assert!(warnings(&world).contains("m1 cannot read its storage"));
            assert!(last_alert(&world).contains("EVENT=unsafe"));

            if is_lost {
                env.disk.remove_tree(&store).unwrap();
                world.ask(1, Request::HostingReset).await.unwrap();
            } else {
                env.disk.write_durably(&marker, &[&own_marker]).unwrap();
            }
            world.pass(HOUR).await;
            assert_eq!(world.status().state, FolderState::Safe);
            assert_eq!(world.fragments(1).len(), world.fragments(2).len());
        }
    });
}

#[test]
fn friends_out_of_reach_stop_counting_when_their_eviction_is_due() {
    for is_owner_off in [false, true] {
        on_virtual_time(async move {
            let mut world = safe_world().await;
            for friend in 1..4 {
                let request = Request::FriendQuota { name: "m0".into(), quota: 1000 };
                world.ask(friend, request).await.unwrap();
            }
            world.pass(HOUR).await;
            for friend in 1..4 {
                world.stop(friend, false);
            }
            world.pass(HOUR).await;
            assert_eq!(world.status().state, FolderState::Restorable);
            if is_owner_off {
                world.stop(0, false);
            }
            world.pass(DAY).await;
            world.start(0);
            assert_eq!(world.status().state, FolderState::Damaged);
            assert!(warnings(&world).contains("m1 was due to take space back"));
        });
    }
}

#[test]
fn a_member_that_has_not_heard_of_us_yet_has_not_disowned_us() {
    on_virtual_time(async {
        let mut world = World::with(0, &settings()).await;
        let founder = world.install(Phrase::from_secret([1; 32]));
        let member = world.install(Phrase::from_secret([2; 32]));
        let quota = Some(1 << 30);
        let invite = world.ask(founder, Request::GroupInvite { quota }).await.unwrap();
        let join = Request::Join { code: invite["code"].as_str().unwrap().into(), quota };
        world.ask(member, join.clone()).await.unwrap();
        world.stop(member, false);
        world.ask(0, join).await.unwrap();
        world.stop(founder, false);
        world.start(member);
        for _ in 0..60 {
            world.pass(HOUR / 60).await;
            assert_eq!(warnings(&world), "");
        }
        world.backup().await;
        assert!(!world.fragments(member).is_empty());
    });
}
