//! The day after a crash: the first start, and the one flow that brings everything back.

use std::fs;

use serde_json::json;

use crate::cluster::{Cluster, Node, wait_until};
use crate::dashboard::Dashboard;
use crate::terminal::Terminal;
use crate::tree;

/// A backup with three friends, whose computer is then lost with its files.
fn crashed() -> (Cluster, tree::Description) {
    let mut cluster = Cluster::new(3, "maintenance.probe_interval = '1s'");
    tree::fill(&cluster.data, 1, 5, 200_000);
    cluster.backup(0);
    let stored = tree::describe(&cluster.data);
    cluster.owner.destroy();
    fs::remove_dir_all(&cluster.data).unwrap();
    (cluster, stored)
}

fn new_computer(cluster: &Cluster) -> Node {
    let mut node = Node::unset(&cluster.dir, "new", &cluster.holder_settings);
    node.environment.push(("HOME", cluster.dir.join("ada").display().to_string()));
    node
}

fn phrase(cluster: &Cluster) -> String {
    fs::read_to_string(cluster.dir.join("phrase")).unwrap()
}

#[test]
fn a_first_start_at_a_terminal_asks_and_takes_a_second_contact() {
    let (mut cluster, stored) = crashed();
    let contacts = [cluster.holders[0].contact(), cluster.holders[1].contact()];
    cluster.holders[0].kill();
    let node = new_computer(&cluster);
    let mut terminal = Terminal::start(&node, &["daemon"]);
    terminal.shows("Is this a new backup?").types("2\n");
    terminal.shows("24 words:").types(&phrase(&cluster));
    terminal.shows("Paste a friend's contact").types(&format!("{}\n", contacts[0]));
    terminal.shows("ask them to switch their computer on").types(&format!("{}\n", contacts[1]));
    terminal.shows("data: 5 files, 1.0 MB, as of").shows("ada/data?").types("\n");
    terminal.shows("is running");
    wait_until("it is restored", || node.json(["folder", "list"])[0]["awaits_restore"] == false);
    cluster.assert_restored("ada/data", &stored);
    assert_eq!(node.status()["name"], "owner");
    terminal.types("\x03").exit_code();
}

#[test]
fn recovery_from_the_page_outlasts_a_kill_at_each_step() {
    let (mut cluster, stored) = crashed();
    let contact = cluster.holders[0].contact();
    cluster.holders.iter_mut().for_each(Node::kill);
    let mut node = new_computer(&cluster);
    node.start();
    let web = Dashboard::of(&node);
    let recovery = || web.state()["recovery"].clone();
    assert_eq!(recovery()["is_undecided"], true);
    let search =
        json!({"do": "search", "phrase": phrase(&cluster), "from": contact, "is_addition": false});
    web.post("recovery", search, 200);
    wait_until("it says what to ask", || recovery().to_string().contains("Help them recover"));

    node.kill();
    node.start();
    cluster.holders.iter_mut().for_each(Node::start);
    wait_until("it is found", || recovery()["search"]["computers"][0]["name"] == "owner");
    web.post("recovery", json!({"do": "replace", "number": 0}), 200);
    node.kill();
    node.start();
    assert!(!node.home.join("search.json").exists());
    wait_until("its size is known", || recovery()["waiting"].to_string().contains("5 files"));

    cluster.holders.iter_mut().for_each(Node::kill);
    let place = &recovery()["waiting"][0]["place"];
    web.post(
        "recovery",
        json!({"do": "restore", "folders": [{"name": "data", "place": place}]}),
        200,
    );
    node.kill();
    node.start();
    // A backup now would record the files as gone.
    assert_ne!(node.run(["backup"]).code, 0);
    cluster.holders.iter_mut().for_each(Node::start);
    wait_until("it is back", || recovery()["restored"].to_string().contains("Restored 5 files"));
    cluster.assert_restored("ada/data", &stored);
    tree::write(cluster.dir.join("ada/data/more"), "more");
    assert_eq!(node.json(["backup"])["folders"][0]["files"], 6);
}

#[test]
fn an_identity_that_has_stored_nothing_gives_way_with_or_without_a_daemon() {
    let (cluster, _) = crashed();
    let recover = ["recover", "--phrase-file", "phrase", "--from", &cluster.holders[0].contact()];
    for (name, has_daemon) in [("idle", false), ("running", true)] {
        let mut node = Node::new(&cluster.dir, name, "");
        if has_daemon {
            node.start();
        }
        node.run(recover).exits(0).says("This computer is now owner");
        assert_eq!(node.status()["daemon"], has_daemon);
        assert_eq!(node.snapshots().len(), 1);
    }
}

#[test]
fn an_identity_with_a_backup_or_with_a_friends_data_never_gives_way() {
    let (cluster, _) = crashed();
    let mut other = Cluster::new(1, "");
    tree::fill(&other.data, 2, 1, 1000);
    other.backup(4);
    fs::copy(cluster.dir.join("phrase"), other.dir.join("lost")).unwrap();
    let recover = ["recover", "--phrase-file", "lost", "--from", &cluster.holders[0].contact()];
    other.holders[0].run(recover).exits(1).says("keeps data of owner");
    other.holders[0].stop();
    other.owner.run(recover).exits(1).says("has a backup of its own");
    assert_eq!(Dashboard::of(&other.owner).state()["recovery"]["is_unused"], false);
    assert_eq!(other.owner.snapshots().len(), 1);
}

/// Recovers at a terminal, and agrees to each place.
fn recover_at_a_terminal(cluster: &Cluster, node: &Node, folders: usize) -> Terminal {
    let mut terminal = Terminal::start(node, &["recover"]);
    terminal.shows("24 words:").types(&phrase(cluster));
    terminal.shows("Paste a friend's").types(&format!("{}\n", cluster.holders[0].contact()));
    for _ in 0..folders {
        terminal.shows("Restore it into").types("\n");
    }
    terminal
}

#[test]
fn of_two_nested_folders_the_newer_snapshot_wins() {
    for newer in ["data", "work"] {
        let mut cluster = Cluster::new(1, "");
        let data = cluster.dir.join("ada/data");
        tree::write(data.join("work/bill"), "pay 100");
        tree::write(data.join("other"), "other");
        cluster.owner.run(["folder", "move", "data", "ada/data"]).exits(0);
        cluster.owner.run(["folder", "add", "ada/data/work"]).exits(0);
        cluster.backup(4);
        tree::write(data.join("work/bill"), "pay 900");
        cluster.owner.run(["backup", newer]).exits(4);
        cluster.owner.destroy();
        fs::remove_dir_all(&data).unwrap();

        let node = new_computer(&cluster);
        assert_eq!(recover_at_a_terminal(&cluster, &node, 2).exit_code(), 0);
        assert_eq!(fs::read(data.join("work/bill")).unwrap(), b"pay 900");
        assert_eq!(tree::files(&data).len(), 2);
    }
}

#[test]
fn a_file_of_the_right_size_in_the_way_keeps_the_folder_on_hold_until_it_is_replaced() {
    let mut cluster = Cluster::new(1, "");
    tree::write(cluster.data.join("thesis"), "thesis");
    cluster.backup(4);
    cluster.owner.destroy();
    tree::write(cluster.data.join("thesis"), "THESIS");
    let node = new_computer(&cluster);
    assert_eq!(recover_at_a_terminal(&cluster, &node, 1).exit_code(), 3);
    node.run(["backup"]).says("has not been restored in full");

    let mut terminal = Terminal::start(&node, &["recover"]);
    terminal.shows("Replace the files there").types("y\n").shows("Restore it into").types("\n");
    assert_eq!(terminal.exit_code(), 0);
    assert_eq!(fs::read(cluster.data.join("thesis")).unwrap(), b"thesis");
    assert_eq!(fs::read(cluster.data.join("thesis (before restore)")).unwrap(), b"THESIS");
    node.run(["backup"]).exits(4);
}
