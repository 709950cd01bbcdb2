//! What the desktop tells the daemon, and what the daemon shows on it. A script stands in for
//! `busctl`, and answers from files as the real one does from NetworkManager and UPower.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::cluster::{Cluster, Node, wait_until};
use crate::tree;

const SETTINGS: &str = "maintenance.probe_interval = '1s'";
const BUSCTL: &str = r#"#!/bin/sh
cd "$(dirname "$0")"
case "$*" in
*Metered) cat metered ;;
*Percentage) cat battery ;;
*Notify*) echo "$*" >>shown ;;
esac
"#;

/// Restarts the node on a desktop of its own, and returns the folder with that desktop's files.
fn give_desktop(node: &mut Node) -> PathBuf {
    let dir = node.home.with_extension("desktop");
    tree::write(dir.join("script"), BUSCTL);
    // Through another process, or a child forked meanwhile would hold it open for writing.
    let install = Command::new("install").args(["script", "busctl"]).current_dir(&dir).status();
    assert!(install.unwrap().success());
    let bus = format!("unix:path={}", dir.display());
    node.environment = vec![
        ("PATH", format!("{}:{}", dir.display(), std::env::var("PATH").unwrap())),
        ("DBUS_SYSTEM_BUS_ADDRESS", bus.clone()),
        ("DBUS_SESSION_BUS_ADDRESS", bus),
    ];
    node.stop();
    node.start();
    dir
}

fn says(node: &Node, words: &str) -> bool {
    node.status().to_string().contains(words)
}

#[test]
fn a_metered_connection_pauses_uploads_and_hosting_unless_that_is_switched_off() {
    let mut cluster = Cluster::new(1, SETTINGS);
    let desktops = [give_desktop(&mut cluster.owner), give_desktop(&mut cluster.holders[0])];
    for (seed, (node, desktop)) in
        (1..).zip([&cluster.owner, &cluster.holders[0]].iter().zip(desktops))
    {
        tree::write(desktop.join("metered"), "u 1\n");
        wait_until("it has noticed", || says(node, "metered"));
        let before = cluster.stored_bytes();
        tree::write(cluster.data.join("file"), tree::random(seed, 1_000_000));
        cluster.owner.run(["backup"]);
        assert_eq!(cluster.stored_bytes(), before);

        node.configure(&format!("{SETTINGS}\nnetwork.pause_on_metered = false"));
        wait_until("it is sent", || cluster.owner.run(["backup"]).code == 4);
        wait_until("it has arrived", || cluster.stored_bytes() > before + 1_000_000);
    }
}

#[test]
fn scheduled_backups_wait_for_the_charger_and_asked_ones_do_not() {
    let mut cluster = Cluster::new(1, SETTINGS);
    let battery = give_desktop(&mut cluster.owner).join("battery");
    tree::write(&battery, "u 2\nd 12.5\n");
    wait_until("it has noticed", || says(&cluster.owner, "battery"));
    tree::write(cluster.data.join("first"), "1");
    cluster.owner.configure(&format!("{SETTINGS}\nbackup.interval = '1s'"));
    // Each probe is a second, and so a turn that the schedule has let pass.
    for _ in 0..3 {
        let seen = cluster.owner.peer("h0")["last_seen"].clone();
        wait_until("another probe", || cluster.owner.peer("h0")["last_seen"] != seen);
    }
    assert!(cluster.owner.snapshots().is_empty());
    cluster.backup(4);

    tree::write(cluster.data.join("second"), "2");
    tree::write(&battery, "u 1\nd 12.5\n");
    wait_until("the schedule goes on", || cluster.owner.snapshots().len() == 2);
}

#[test]
fn an_alert_is_shown_on_the_desktop_as_text() {
    let mut cluster = Cluster::new(0, &format!("{SETTINGS}\nhooks.stale_after = '1s'"));
    let shown = give_desktop(&mut cluster.owner).join("shown");
    cluster.owner.run(["folder", "remove", "data"]).exits(0);
    cluster.owner.run(["folder", "add", "data", "--name", "<b>old"]).exits(0);
    wait_until("it is shown", || {
        fs::read_to_string(&shown).is_ok_and(|it| it.contains("&lt;b&gt;old"))
    });
}
