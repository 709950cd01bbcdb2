//! What is said while data is on its way, and afterwards.

use crate::cluster::{Cluster, Node, wait_until};
use crate::dashboard::Dashboard;
use crate::terminal::Terminal;
use crate::tree;

#[test]
fn the_terminal_status_and_the_page_say_what_is_left_and_ctrl_c_says_what_goes_on() {
    let cluster = Cluster::new(3, "");
    cluster.owner.configure("network.upload_limit = '100kB/s'");
    tree::fill(&cluster.data, 1, 20, 1_000_000);
    let mut terminal = Terminal::start(&cluster.owner, &["backup"]);
    terminal.shows("until restorable").shows("until safe");

    let sending = || cluster.owner.status()["sending"].clone();
    wait_until("all has been read", || sending()["is_estimate"] == false);
    wait_until("the time left is known", || sending()["until_safe_seconds"].is_number());
    let left = |goal: &str| sending()[goal].as_u64().unwrap();
    assert!((5_000_000..21_000_000).contains(&left("until_restorable_bytes")));
    assert!(left("until_safe_bytes") > 40_000_000);
    let state = Dashboard::of(&cluster.owner).state();
    let meter = &state["overview"]["sending_meter"];
    assert_eq!(meter["text"], state["status"]["sending"]["text"]);
    assert!(meter["done"].as_u64().unwrap() < meter["total"].as_u64().unwrap() / 2);

    terminal.types("\x03").shows("daemon").exit_code();
    cluster.owner.configure("");
    wait_until("the daemon has finished it", || cluster.owner.folder()["state"] == "safe");
    wait_until("nothing is left", || sending().is_null());
}

#[test]
fn a_folder_that_waits_for_its_turn_is_counted_in_what_is_left() {
    let cluster = Cluster::new(1, "");
    cluster.owner.configure("network.upload_limit = '100kB/s'");
    tree::fill(&cluster.data, 1, 1, 200_000_000);
    std::fs::create_dir(cluster.dir.join("films")).unwrap();
    std::fs::File::create(cluster.dir.join("films/long")).unwrap().set_len(300_000_000).unwrap();
    cluster.owner.run(["folder", "add", "films"]).exits(0);
    let _backup = cluster.owner.spawn(["backup"]);
    wait_until("both are counted", || {
        let sending = &cluster.owner.status()["sending"];
        sending["has_unmeasured"] == false && sending["left_bytes"].as_u64() > Some(400_000_000)
    });
}

#[test]
fn status_names_the_friends_that_it_waits_for() {
    let mut cluster = Cluster::new(3, "maintenance.probe_interval = '1s'");
    cluster.holders[1..].iter_mut().for_each(Node::kill);
    tree::fill(&cluster.data, 1, 1, 1_000_000);
    cluster.owner.run(["backup"]);
    let sending = || cluster.owner.status()["sending"].clone();
    wait_until("it waits", || sending()["waiting_for"] == serde_json::json!(["h1", "h2"]));
    assert!(sending()["until_safe_seconds"].is_null());
    cluster.owner.run(["status"]).says("Waiting for h1 and h2");
}

#[test]
fn the_history_has_backups_repairs_and_drills_and_outlasts_a_restart() {
    let mut cluster = Cluster::new(3, "");
    tree::fill(&cluster.data, 1, 2, 100_000);
    cluster.backup(0);
    cluster.owner.run(["friend", "rename", "h0", "Ben"]).exits(0);
    cluster.owner.run(["friend", "rename", "h1", "Ben"]).exits(2);
    cluster.holders[0].fragments().iter().for_each(|file| std::fs::remove_file(file).unwrap());
    cluster.owner.run(["check", "--read-data", "--repair"]).exits(0);
    cluster.owner.run(["drill"]).exits(0);
    cluster.owner.stop();
    let events = cluster.owner.json(["history"]);
    for kind in ["backup", "repair", "drill"] {
        assert!(events.as_array().unwrap().iter().any(|it| it["kind"] == kind), "{events}");
    }
    assert!(events.to_string().contains("Ben"), "{events}");
}
