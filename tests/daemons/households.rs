//! Several computers with one phrase.

use crate::cluster::{Cluster, Node, wait_until};
use crate::tree;

const SETTINGS: &str = "maintenance.probe_interval = '1s'";

/// Adds a computer that backs up a folder with its own name.
fn add_computer(cluster: &Cluster, name: &str, from: &str, size: usize) -> Node {
    let mut node = Node::unset(&cluster.dir, &format!("{name}-home"), SETTINGS);
    node.run(["household", "join", "--phrase-file", "phrase", "--name", name, "--from", from])
        .exits(0);
    tree::fill(&cluster.dir.join(name), 7, 1, size);
    node.start_with(&[name]);
    node
}

#[test]
fn each_computer_has_its_own_backup_with_the_same_friends_and_the_phrase_lists_them() {
    let mut cluster = Cluster::new(3, SETTINGS);
    tree::fill(&cluster.data, 1, 3, 100_000);
    cluster.backup(0);
    cluster.holders[2].stop();
    let contact = cluster.holders[0].contact();
    let mut laptop = add_computer(&cluster, "laptop", &contact, 300_000);
    cluster.holders[2].start();
    wait_until("the laptop is safe", || laptop.run(["backup"]).code == 0);
    assert_ne!(laptop.status()["peer_id"], cluster.owner.status()["peer_id"]);
    wait_until("the first knows of it", || cluster.owner.status()["siblings"][0] == "laptop");
    assert_eq!(cluster.holders[2].peer("owner")["household"].as_array().unwrap().len(), 1);

    // A friend whom one of them pairs with later serves the other too.
    cluster.add_holder("1GB");
    wait_until("the laptop has that friend", || laptop.peer("h3")["online"] == true);

    laptop.destroy();
    let new = Node::unset(&cluster.dir, "new", SETTINGS);
    let clues = ["--phrase-file", "phrase", "--from", &contact];
    let with_clues = |words: &[&str]| new.run(words.iter().chain(&clues));
    with_clues(&["household", "list"]).exits(0).says("owner").says("laptop");
    with_clues(&["recover"]).exits(2).says("--computer");
    with_clues(&["recover", "--computer", "Laptop"]).exits(0).says("now laptop");
    new.run(["restore", "--folder", "laptop", "--target", "back"]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.dir.join("laptop")));

    // Neither the prune nor the takeover of one touches the other.
    new.run(["prune"]).exits(0);
    tree::write(cluster.data.join("later"), "later");
    cluster.backup(0);
    cluster.rescue(0, "first", &["--computer", "owner"]).exits(0);
    cluster.assert_restored("first", &tree::describe(&cluster.data));
}

#[test]
fn a_household_shares_one_quota() {
    let mut cluster = Cluster::new(0, SETTINGS);
    cluster.add_holder("8MB");
    tree::fill(&cluster.data, 1, 1, 5_000_000);
    cluster.backup(4);
    let laptop = add_computer(&cluster, "laptop", &cluster.holders[0].contact(), 5_000_000);
    laptop.run(["backup", "--wait", "5s"]).exits(5);
    assert!(cluster.holders[0].stored_bytes() <= 8_000_000);

    cluster.holders[0].run(["friend", "quota", "owner", "20MB"]).exits(0);
    wait_until("both fit", || laptop.run(["backup"]).code == 4);
}

#[test]
fn one_disk_serves_two_computers_and_is_said_not_to_survive_a_fire() {
    let cluster = Cluster::new(0, "");
    std::fs::create_dir(cluster.dir.join("usb")).unwrap();
    tree::fill(&cluster.data, 1, 2, 1000);
    cluster.owner.run(["disk", "add", "usb"]).exits(0);
    cluster.backup(4);
    let status = cluster.owner.run(["status"]).says("protected from").says("fire");
    assert!(!status.out.contains("1 in 1"), "{}", status.out);

    let laptop = add_computer(&cluster, "laptop", "./usb", 1000);
    laptop.run(["backup"]).exits(4);
    let stranger = Node::unset(&cluster.dir, "stranger", "");
    // The first computer has never heard of the second.
    let recover = ["recover", "--phrase-file", "phrase", "--from", "./usb"];
    stranger.run(recover).exits(2).says("several computers");
    for (computer, folder) in [("owner", "data"), ("laptop", "laptop")] {
        let clues = ["--phrase-file", "phrase", "--from", "./usb", "--computer", computer];
        stranger.run(["restore", "--target", "back"].iter().chain(&clues)).exits(0);
        let stored = tree::describe(&cluster.dir.join(folder));
        cluster.assert_restored(&format!("back/{folder}"), &stored);
    }

    std::fs::rename(cluster.dir.join("usb"), cluster.dir.join("drawer")).unwrap();
    tree::write(cluster.data.join("new"), "new");
    cluster.owner.run(["backup"]).exits(5).says("plug in usb");
    std::fs::rename(cluster.dir.join("drawer"), cluster.dir.join("usb")).unwrap();

    // A wrong choice can be taken back.
    for computer in ["owner", "laptop"] {
        let ran = stranger.run(recover.iter().chain(&["--computer", computer]));
        ran.exits(0).says(&format!("now {computer}"));
    }
}

#[test]
fn a_friend_that_one_computer_has_removed_stays_removed_after_its_recovery() {
    let mut cluster = Cluster::new(2, SETTINGS);
    let contact = cluster.holders[0].contact();
    let mut laptop = add_computer(&cluster, "laptop", &contact, 1000);
    laptop.run(["friend", "remove", "h1", "--now"]).exits(0);
    laptop.run(["backup"]).exits(4);
    laptop.destroy();
    let mut new = Node::unset(&cluster.dir, "new", SETTINGS);
    new.run(["recover", "--phrase-file", "phrase", "--from", &contact, "--computer", "laptop"])
        .exits(0);
    cluster.add_holder("1GB");
    new.start();
    wait_until("it has read its sibling's friends", || !new.peer("h2").is_null());
    assert!(new.peer("h1").is_null());
}
