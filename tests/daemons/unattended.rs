//! Left alone: change notices, hooks, alerts and drills. And the mount, the sheet and the unit.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;

use crate::cluster::{Cluster, Node, Ran, is_root, wait_until};
use crate::tree;

#[test]
fn a_change_brings_the_backup_forward() {
    let cluster = Cluster::new(3, "");
    tree::write(cluster.data.join("deep/file"), "first");
    cluster.backup(0);
    cluster.owner.configure("backup.interval = '30d'\nbackup.after_change = '100ms'");
    let mut edits = 0;
    wait_until("a snapshot is made unasked", || {
        // The watch may not have begun, and a folder that is never quiet is not hurried.
        if edits % 25 == 0 {
            tree::write(cluster.data.join("deep/file"), format!("edit {edits}"));
        }
        edits += 1;
        cluster.owner.snapshots().len() > 1
    });
}

#[test]
fn hooks_run_around_a_backup_and_get_names_as_data() {
    let cluster = Cluster::new(3, "");
    let odd = cluster.dir.join("$(touch oops); 'x'");
    tree::write(odd.join("file"), "file");
    cluster.owner.run(["folder", "remove", "data"]).exits(0);
    cluster.owner.run(["folder".as_ref(), "add".as_ref(), odd.as_os_str()]).exits(0);
    let after = "hooks.after_backup = 'echo \"$P2PBACKUP_RESULT\" >> results; rm -f \"$P2PBACKUP_PATH/dump\"'";
    cluster.owner.configure(&format!(
        "hooks.before_backup = 'echo \"$P2PBACKUP_FOLDER\" > \"$P2PBACKUP_PATH/dump\"'\n{after}"
    ));
    cluster.backup(0);
    cluster.owner.run(["ls"]).exits(0).says("dump");
    cluster.owner.configure(&format!("hooks.before_backup = 'exit 7'\n{after}"));
    cluster.owner.run(["backup"]).exits(1).says("`before_backup` hook failed");
    cluster
        .owner
        .configure(&format!("hooks.before_backup = 'sleep 600'\nhooks.timeout = '1s'\n{after}"));
    cluster.owner.run(["backup"]).exits(1).says("was stopped");
    assert_eq!(fs::read_to_string(cluster.dir.join("results")).unwrap(), "ok\nfailed\nfailed\n");
    assert!(
        !odd.join("dump").exists()
            && !cluster.dir.join("oops").exists()
            && cluster.owner.snapshots().len() == 1
    );
}

#[test]
fn alerts_come_once_for_each_change() {
    let (listener, (sender, posted)) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), std::sync::mpsc::channel());
    let settings = format!(
        "maintenance.probe_interval = '200ms'\nmaintenance.peer_timeout = '3s'\nhooks.on_alert = 'echo $P2PBACKUP_EVENT >> events'\nhooks.webhook = 'http://{}/hook'",
        listener.local_addr().unwrap()
    );
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map(|stream| BufReader::new(stream.unwrap())) {
            let head: Vec<String> = (&mut stream)
                .lines()
                .map(Result::unwrap)
                .take_while(|line| !line.is_empty())
                .collect();
            let length = head
                .iter()
                .find_map(|line| line.strip_prefix("content-length: "))
                .unwrap()
                .parse()
                .unwrap();
            let body: serde_json::Value =
                serde_json::from_reader((&mut stream).take(length)).unwrap();
            stream
                .get_mut()
                .write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
                .unwrap();
            sender
                .send(format!(
                    "{} {}",
                    body["folder"].as_str().unwrap(),
                    body["event"].as_str().unwrap()
                ))
                .unwrap();
        }
    });
    let mut cluster = Cluster::new(3, "");
    tree::write(cluster.data.join("file"), "file");
    cluster.backup(0);
    cluster.owner.configure(&settings);
    let notes = cluster.owner.home.join("state/notes.json");
    wait_until("it has been seen safe", || {
        fs::read_to_string(&notes).unwrap().contains("\"snapshot\"")
    });
    let next = || posted.recv_timeout(std::time::Duration::from_secs(120)).unwrap();
    cluster.holders[0].kill();
    assert_eq!(next(), "data unsafe");
    cluster.holders[0].start();
    assert_eq!(next(), "data recovered");
    cluster.owner.configure(&format!("{settings}\nhooks.stale_after = '1s'"));
    assert_eq!(next(), "data stale");
    let events = || fs::read_to_string(cluster.dir.join("events")).unwrap();
    wait_until("the command has run too", || events().contains("stale\n"));
    assert_eq!(events(), "unsafe\nrecovered\nstale\n");
}

#[test]
fn a_drill_passes_only_on_what_holders_really_have() {
    let cluster = Cluster::new(3, "");
    tree::write(cluster.data.join("file"), tree::random(1, 3_000_000));
    cluster.backup(0);
    cluster.owner.run(["status"]).says("No restore drill has passed");
    cluster
        .owner
        .configure("maintenance.probe_interval = '200ms'\nmaintenance.drill_interval = '1s'");
    wait_until("one has passed unasked", || {
        cluster.owner.status()["drill"]["last_passed"].is_string()
    });
    cluster.owner.configure("");
    cluster.owner.run(["pause"]).exits(0);
    let is_data = |path: &std::path::PathBuf| path.metadata().unwrap().len() > 1_000_000;
    cluster
        .holders
        .iter()
        .flat_map(Node::fragments)
        .filter(is_data)
        .for_each(|path| tree::corrupt(&path));
    cluster.owner.run(["drill"]).exits(1).says("lost or damaged");
    cluster.owner.run(["status"]).says("may not be safe: a restore drill failed");
}

#[test]
fn a_mount_can_be_copied_and_fails_where_data_is_out_of_reach() {
    if !is_root() || fs::File::open("/dev/fuse").is_err() {
        return eprintln!("skipped: mounting needs root and /dev/fuse");
    }
    let mut cluster = Cluster::new(3, "");
    tree::write(cluster.data.join("old"), tree::random(1, 300_000));
    cluster.backup(0);
    fs::remove_file(cluster.data.join("old")).unwrap();
    tree::sample(&cluster.data);
    cluster.backup(0);
    let (mut mount, top) = (cluster.owner.spawn(["mount", "mnt"]), cluster.dir.join("mnt/data"));
    wait_until("it is mounted", || top.exists() || mount.has_ended());
    Ran::of(Command::new("cp").arg("-a").arg(top.join("latest")).arg(cluster.dir.join("copy")))
        .exits(0);
    cluster.assert_restored("copy", &tree::describe(&cluster.data));
    assert_eq!(
        fs::write(top.join("latest/new"), "").unwrap_err().kind(),
        std::io::ErrorKind::ReadOnlyFilesystem
    );

    let old = top
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path().join("old"))
        .find(|path| path.exists())
        .unwrap();
    cluster.holders.iter_mut().for_each(Node::kill);
    assert_eq!(fs::read(&old).unwrap_err().raw_os_error(), Some(libc::EIO));
    cluster.holders[1].start();
    wait_until("it can be read again", || {
        fs::read(&old).is_ok_and(|bytes| bytes == tree::random(1, 300_000))
    });
    Ran::of(Command::new("umount").arg(cluster.dir.join("mnt"))).exits(0);
    mount.finish().exits(0);
}

#[test]
fn a_mount_inside_a_folder_is_not_backed_up() {
    if !is_root() || fs::File::open("/dev/fuse").is_err() {
        return eprintln!("skipped: mounting needs root and /dev/fuse");
    }
    let cluster = Cluster::new(3, "");
    tree::write(cluster.data.join("file"), "file");
    cluster.backup(0);
    let mut mount = cluster.owner.spawn(["mount", "data/old ones"]);
    wait_until("it is mounted", || {
        cluster.data.join("old ones/data").exists() || mount.has_ended()
    });
    let backup = cluster.owner.run(["backup", "--json"]);
    Ran::of(Command::new("umount").arg(cluster.data.join("old ones"))).exits(0);
    assert_eq!(backup.exits(0).json()["folders"][0]["files"], 1);
}

#[test]
fn a_cancelled_backup_still_runs_its_last_hook() {
    let hooks = "hooks.before_backup = 'touch begun; sleep 600'\nhooks.after_backup = 'touch $P2PBACKUP_RESULT'";
    let cluster = Cluster::new(0, hooks);
    let backup = cluster.owner.spawn(["backup"]);
    wait_until("the first hook runs", || cluster.dir.join("begun").exists());
    drop(backup);
    wait_until("the last hook has run", || cluster.dir.join("failed").exists());
}

#[test]
fn the_sheet_alone_is_enough_to_restore() {
    let mut cluster = Cluster::new(3, "");
    tree::sample(&cluster.data);
    cluster.backup(0);
    let sheet = cluster.owner.run(["sheet"]).exits(0).out;
    cluster.owner.destroy();
    let between =
        |from: &str, to: &str| sheet.rsplit_once(from).unwrap().1.split(to).next().unwrap();
    tree::write(cluster.dir.join("words"), between("The 24 words", "To restore"));
    let fresh = Node::unset(&cluster.dir, "fresh", "");
    fresh
        .run([
            "restore",
            "--target",
            "back",
            "--phrase-file",
            "words",
            "--from",
            between("h1:\n", "\nh"),
        ])
        .exits(0);
    cluster.assert_restored("back/data", &tree::describe(&cluster.data));
}

#[test]
fn the_unit_completions_and_man_pages_need_no_home() {
    let cluster = Cluster::new(0, "");
    let fresh = Node::unset(&cluster.dir, "50% of $x", "");
    fresh.run(["service", "install", "--print"]).exits(0).says("50%% of $$x\" daemon");
    fresh.run(["completions", "bash"]).exits(0).says("--phrase-file");
    fresh.run(["manual", "man"]).exits(0);
    assert!(
        fs::read_to_string(cluster.dir.join("man/p2pbackup-restore.1"))
            .unwrap()
            .contains("overwrite")
    );
}

#[test]
fn early_backups_find_changes_that_no_notice_names_the_place_of() {
    let cluster = Cluster::new(1, "backup.interval = '30d'\nbackup.after_change = '100ms'");
    let at = |path: &str| cluster.data.join(path);
    for number in 0..70 {
        tree::write(at(&format!("linked/{number}")), "old");
        tree::write(at(&format!("cache/{number}")), "old");
    }
    tree::write(at("cache/CACHEDIR.TAG"), "Signature: 8a477f597d28d172789f06886806bc55");
    // Returns once an early backup has stored a file with this text.
    let is_backed_up = |path: &str, text: &str| {
        let mut turns = 0;
        wait_until("an early backup", || {
            if turns % 10 == 0 {
                tree::write(at("top"), format!("{text} {turns}"));
            }
            turns += 1;
            cluster.owner.run(["cat".as_ref(), at(path).as_os_str()]).out == text
        });
    };
    for text in ["first", "second"] {
        tree::write(at("probe"), text);
        is_backed_up("probe", text);
    }
    fs::hard_link(at("linked/5"), at("link")).unwrap();
    fs::write(at("link"), "through the link").unwrap();
    is_backed_up("linked/5", "through the link");

    fs::remove_file(at("cache/CACHEDIR.TAG")).unwrap();
    is_backed_up("cache/5", "old");
    fs::write(at("cache/5"), "no longer a cache").unwrap();
    is_backed_up("cache/5", "no longer a cache");
}
