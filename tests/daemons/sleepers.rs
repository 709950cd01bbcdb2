//! Friends who are asleep, and friends who share a house.

use std::fs;

use serde_json::json;

use crate::cluster::{Cluster, Node, wait_until};
use crate::tree;

#[test]
fn an_edit_comes_back_from_the_one_friend_who_was_awake() {
    let mut cluster = Cluster::new(5, "maintenance.probe_interval = '200ms'");
    tree::write(cluster.data.join("photo"), tree::random(1, 20_000_000));
    let first = cluster.backup(0)["folders"][0]["snapshot"].clone();
    cluster.holders[1..].iter_mut().for_each(Node::stop);
    let count_online = |cluster: &Cluster| {
        cluster.holders.iter().filter(|it| cluster.owner.peer(&it.name)["online"] == true).count()
    };
    wait_until("four are asleep", || count_online(&cluster) == 1);

    tree::write(cluster.data.join("letter"), "Dear Ann");
    let folder = &cluster.backup(4)["folders"][0];
    assert_eq!((&folder["last_safe"]["id"], &folder["bulk_k"]), (&first, &json!(2)));
    let status = cluster.owner.run(["status"]).exits(0);
    status.says("Safe up to").says("changes since then are with 1 of 3 friends");

    // The photo needs a second friend, who has never heard of the letter.
    let expected = tree::describe(&cluster.data);
    cluster.owner.destroy();
    fs::remove_dir_all(&cluster.data).unwrap();
    cluster.holders[4].start();
    cluster.rescue(4, "back", &[]).exits(0);
    cluster.assert_restored("back", &expected);
}

#[test]
fn friends_in_one_house_count_once() {
    let cluster = Cluster::new(3, "");
    let owner = &cluster.owner;
    tree::sample(&cluster.data);
    cluster.backup(0);
    owner.run(["friend", "place", "h0", "nobody", "mill"]).exits(1).says("nobody");
    owner.run(["friend", "place", "h0", " "]).exits(2).says("here");
    assert!(owner.peer("h0")["place"].is_null());

    let answer = owner.json(["friend", "place", "h0", "h1", "mill"]);
    assert_eq!(answer["together"], json!(["h0", "h1"]));
    owner.run(["backup"]).exits(4).says("h0 and h1 count once");
    owner.run(["friend", "place", "h1", "here"]).exits(0);
    owner.run(["backup"]).exits(4).says("h1 does not count");
    owner.run(["friend", "place", "h1", "apart"]).exits(0);
    cluster.backup(0);
}
