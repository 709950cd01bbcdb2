//! Friends who are asleep, and friends who share a house.

use std::fs;

use serde_json::json;

use crate::cluster::{Cluster, Node, Running, wait_until};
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
    owner.run(["friend", "place", "h0", "home"]).exits(2).says("h0-home");
    owner.run(["friend", "place", "h0", "h1"]).exits(2).says("add the place");
    assert!(owner.peer("h0")["place"].is_null());

    let risk = || owner.folder()["loss_probability"].as_f64().unwrap();
    let apart = risk();
    let answer = owner.json(["friend", "place", "h0", "h1", "mill"]);
    assert_eq!(answer["together"], json!(["h0", "h1"]));
    assert!(risk() > 5.0 * apart);
    owner.run(["friend", "place", "h2", "Mill"]).exits(0);
    owner.run(["backup"]).exits(4).says("h0, h1 and h2 count once");
    owner.run(["friend", "place", "h0", "h1", "apart"]).exits(0);
    owner.run(["friend", "place", "h1", "here."]).exits(0);
    owner.run(["backup"]).exits(4).says("h1 does not count");
    owner.run(["friend", "place", "h1", "apart"]).exits(0);
    cluster.backup(0);
}

#[test]
fn naming_a_place_does_not_move_a_disk_out_of_the_house() {
    let cluster = Cluster::new(2, "");
    let owner = &cluster.owner;
    fs::create_dir(cluster.dir.join("usb")).unwrap();
    owner.run(["disk", "add", "usb"]).exits(0);
    tree::sample(&cluster.data);
    owner.run(["friend", "place", "usb", "shelf"]).exits(2).says("usb apart");
    cluster.backup(4);
    owner.run(["friend", "place", "usb", "apart"]).exits(0);
    cluster.backup(0);
}

#[test]
fn when_the_only_friend_with_the_last_changes_is_gone_a_restore_names_what_is_whole() {
    let mut cluster = Cluster::new(5, "maintenance.probe_interval = '200ms'");
    tree::write(cluster.data.join("thesis"), "a draft");
    let safe = cluster.backup(0)["folders"][0]["snapshot"].as_str().unwrap()[..8].to_owned();
    let expected = tree::describe(&cluster.data);
    // The others have room for the new catalog, but not for the new data.
    for holder in &cluster.holders[1..] {
        holder.run(["friend", "quota", "owner", "1MB"]).exits(0);
    }
    let is_small = |it: &Node| cluster.owner.peer(&it.name)["offers_bytes"] == 1_000_000;
    wait_until("the owner knows", || cluster.holders[1..].iter().all(is_small));
    tree::write(cluster.data.join("thesis"), tree::random(1, 4_000_000));
    let folder = &cluster.backup(4)["folders"][0];
    assert_eq!(folder["recent_changes"]["on_track"], false, "{folder}");

    cluster.owner.destroy();
    cluster.holders[0].destroy();
    let advice = format!("add `--snapshot {safe}`");
    let waiting = Running::start(&mut cluster.rescue_command(1, "waits", &[]));
    wait_until("it says so while it waits", || waiting.said().contains(&advice));
    cluster.rescue(1, "back", &["--wait", "0s"]).exits(3).says(&advice);
    cluster.rescue(1, "back", &["--snapshot", &safe]).exits(0);
    cluster.assert_restored("back", &expected);
}
