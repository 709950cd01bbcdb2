//! Two friends who have both moved to new computers, and must find each other again.

use super::*;
use crate::owner::backup::FolderOptions;

const BEN: usize = 1;
const COMMON: usize = 2;

/// The owner and Ben are friends, and both are friends of a third. Both have just crashed. Returns
/// Ben's phrase too.
async fn after_two_crashes() -> (World, Phrase) {
    let mut world = World::with(0, SLOW_CLOCKS).await;
    let bens_phrase = Phrase::from_secret([1; 32]);
    world.install(bens_phrase.clone());
    world.pair(0, BEN, 1 << 30).await.unwrap();
    world.add_friend().await.unwrap();
    world.pair(BEN, COMMON, 1 << 30).await.unwrap();
    let folder = FolderOptions { path: "/data".into(), ..FolderOptions::default() };
    world.ask(BEN, Request::FolderAdd(folder)).await.unwrap();
    for index in [0, BEN] {
        world.ask(index, Request::Backup(BackupOptions::default())).await.unwrap();
    }
    world.stop(0, true);
    world.stop(BEN, true);
    (world, bens_phrase)
}

async fn recover_ben(world: &mut World, phrase: Phrase) -> usize {
    let owners_phrase = std::mem::replace(&mut world.phrase, phrase);
    let owner = world.owner;
    let ben = world.recover(&[COMMON]).await.unwrap();
    world.phrase = owners_phrase;
    world.owner = owner;
    ben
}

fn sees(world: &World, index: usize, name: &str) -> bool {
    let peers = world.node(index).unwrap().owner.reporter.status().peers;
    peers.iter().any(|peer| peer.name == name && peer.online)
}

#[test]
fn a_common_friend_joins_them_though_the_three_are_never_online_together() {
    on_virtual_time(async {
        let (mut world, phrase) = after_two_crashes().await;
        let ada = world.recover(&[COMMON]).await.unwrap();
        world.pass(HOUR).await;
        world.stop(ada, false);
        world.stop(COMMON, false);
        world.start(COMMON);
        let ben = recover_ben(&mut world, phrase).await;
        world.pass(HOUR).await;
        world.stop(COMMON, false);
        world.start(ada);
        world.pass(HOUR).await;
        assert!(sees(&world, ada, "m1") && sees(&world, ben, "m0"));
    });
}

#[test]
fn a_pasted_contact_joins_them_only_if_it_is_the_friends() {
    on_virtual_time(async {
        let (mut world, phrase) = after_two_crashes().await;
        let ada = world.recover(&[COMMON]).await.unwrap();
        let ben = recover_ben(&mut world, phrase).await;
        let paste = |world: &World, index| Request::FriendContact {
            name: "m1".into(),
            contact: world.contact(index).code(),
        };
        assert!(world.ask(ada, paste(&world, COMMON)).await.is_err());
        world.stop(COMMON, false);
        world.pass(HOUR).await;
        assert!(!sees(&world, ada, "m1"));

        world.ask(ada, paste(&world, ben)).await.unwrap();
        world.pass(HOUR).await;
        assert!(sees(&world, ada, "m1") && sees(&world, ben, "m0"));

        // Ben's old computer must not take the place of his new one.
        world.start(BEN);
        assert!(world.ask(ada, paste(&world, BEN)).await.is_err());
    });
}

#[test]
fn a_contact_given_to_recover_is_kept() {
    on_virtual_time(async {
        let (mut world, phrase) = after_two_crashes().await;
        let ben = recover_ben(&mut world, phrase).await;
        let ada = world.recover(&[COMMON, ben]).await.unwrap();
        world.stop(COMMON, false);
        world.pass(HOUR).await;
        assert!(sees(&world, ada, "m1") && sees(&world, ben, "m0"));
    });
}

#[test]
fn only_a_friend_is_told_where_others_are() {
    on_virtual_time(async {
        let (world, phrase) = after_two_crashes().await;
        let ben = [Keys::new(&phrase).identity()];
        let friend = world.link(&Keys::new(&world.phrase), 0, COMMON);
        assert_eq!(friend.locate(&ben).await.unwrap().len(), 1);
        assert!(friend.locate(&[]).await.unwrap().is_empty());

        let keys = Keys::new(&Phrase::from_secret([9; 32]));
        let for_the_owner = world.link(&keys, 1, COMMON);
        let for_itself = Link { owner: keys.identity(), ..for_the_owner.clone() };
        for stranger in [for_the_owner, for_itself] {
            assert_eq!(refusal(stranger.locate(&ben).await), Some(RefusalCode::Stranger));
        }
    });
}
