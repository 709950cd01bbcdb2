//! Choosing what is backed up: excludes as people type them, ignore files, dry runs and watches.

use std::fs;
use std::process::Command;

use crate::cluster::{BINARY, Cluster, Ran, wait_until};
use crate::tree::{self, fill, write};

#[test]
fn excludes_mean_what_was_typed_and_those_that_match_nothing_are_pointed_out() {
    let cluster = Cluster::new(1, "");
    let names = ["a/x", "b/x", "c/x", "sub/c/x", "Photos [2020]/x", "Photos 2/x", "sub/v[1].txt"];
    names.iter().for_each(|name| write(cluster.data.join(name), name));
    let full = format!("{}/a/", cluster.data.display());
    let mut edit = cluster.owner.command(["folder", "edit", "data"]);
    for pattern in [&full, "~/data/b", "./c", "Photos [2020]", "v[1].txt", "typo"] {
        edit.args(["--exclude", pattern]);
    }
    let said = Ran::of(edit.env("HOME", &*cluster.dir)).exits(0).says("\"typo\" matches nothing");
    assert_eq!(said.err.matches("matches nothing").count(), 1);
    assert_eq!(cluster.backup(4)["folders"][0]["unmatched_patterns"].to_string(), "[\"typo\"]");
    assert_eq!(cluster.stored_files(), ["Photos 2/x", "sub/c/x"]);

    cluster.owner.run(["folder", "edit", "data", "--remove-exclude", "nope"]).exits(2);
    cluster.owner.run(["folder", "edit", "data", "--remove-exclude", &full]).exits(0);
    cluster.backup(4);
    assert_eq!(cluster.stored_files(), ["Photos 2/x", "a/x", "sub/c/x"]);
    let included = ["--include", &full, "--include", "./sub//c/", "--include", "typo"];
    cluster.restore("back", &included).exits(0).says("nothing matches \"typo\"").says("2 files");
}

#[test]
fn ignore_files_work_in_any_folder_and_a_bad_line_leaves_nothing_out() {
    let cluster = Cluster::new(1, "");
    for name in
        ["a.log", "v 1/x", "v [12]/x", "sub/b.log", "sub/c.log", "sub/top", "sub/deep/top", "top"]
    {
        write(cluster.data.join(name), name);
    }
    write(cluster.data.join(".p2pbackupignore"), "\u{feff}*.log\r\n# top\r\nv [12]\r\n.*\r\n");
    write(cluster.data.join("sub/.p2pbackupignore"), "!b.log\n./top\n[z-a]\n");
    cluster.owner.run(["backup"]).exits(4).says("sub/.p2pbackupignore is not used in full");
    let kept =
        [".p2pbackupignore", "sub/.p2pbackupignore", "sub/b.log", "sub/deep/top", "top", "v 1/x"];
    assert_eq!(cluster.stored_files(), kept);
}

#[test]
fn adding_a_home_folder_offers_to_leave_out_caches_and_the_trash() {
    let cluster = Cluster::new(1, "");
    for name in [".cache/x", ".local/share/Trash/files/x", ".local/share/notes", "work/.cache/x"] {
        write(cluster.data.join(name), name);
    }
    let at_home = |arguments: &[&str]| {
        Ran::of(cluster.owner.command(arguments).env("HOME", &cluster.data)).exits(0)
    };
    at_home(&["folder", "add", "~"]).says("folder edit data --exclude-caches-and-trash");
    assert_eq!(at_home(&["folder", "edit", "data", "--exclude-caches-and-trash"]).err, "");
    cluster.backup(4);
    assert_eq!(cluster.stored_files(), [".local/share/notes", "work/.cache/x"]);
}

#[test]
fn a_dry_backup_shows_what_the_real_one_then_does_and_changes_nothing() {
    let mut cluster = Cluster::new(0, "");
    cluster.add_holder("20MB");
    fill(&cluster.data.join("small"), 1, 3, 10_000);
    cluster.backup(4);
    fill(&cluster.data.join("photos/2026"), 2, 4, 500_000);
    let stored = cluster.stored_bytes();
    cluster.owner.run(["backup", "--dry-run"]).exits(0).says("It fits").says("photos/2026");
    let dry = cluster.owner.json(["backup", "--dry-run"]);
    assert_eq!((cluster.stored_bytes(), cluster.owner.snapshots().len()), (stored, 1));
    assert_eq!(dry["folders"][0]["changed_files"], 4);
    assert_eq!(dry["folders"][0]["largest_folders"][0]["size"], 2_000_000);
    let added = cluster.backup(4)["folders"][0]["added_bytes"].as_u64().unwrap();
    assert!(added.abs_diff(dry["added_bytes"].as_u64().unwrap()) < 1000);

    write(cluster.data.join("film"), tree::random(3, 25_000_000));
    cluster.owner.run(["backup", "--dry-run"]).exits(3).says("does not all fit").says("skip film");
}

#[test]
fn only_what_is_backed_up_is_watched() {
    let cluster = Cluster::new(1, "backup.interval = '1h'\nbackup.after_change = '100ms'");
    let watches = || {
        let open = fs::read_dir(format!("/proc/{}/fdinfo", cluster.owner.pid())).unwrap().flatten();
        let infos = open.filter_map(|file| fs::read_to_string(file.path()).ok());
        infos.map(|info| info.matches("inotify wd:").count()).sum::<usize>()
    };
    cluster.owner.run(["folder", "edit", "data", "--exclude", "node_modules/"]).exits(0);
    for number in 0..50 {
        write(cluster.data.join(format!("app/node_modules/{number}/x")), "1");
        write(cluster.data.join(format!("app/build/{number}/x")), "1");
    }
    wait_until("the new folders are watched", || watches() == 53);
    write(cluster.data.join("app/.p2pbackupignore"), "build/");
    wait_until("the ignored ones are not", || watches() == 2);
    fs::rename(cluster.data.join("app"), cluster.data.join("moved")).unwrap();
    let is_stored = |name: &str| cluster.owner.run(["find", name]).out.contains(name);
    wait_until("the move is backed up", || is_stored("moved"));
    write(cluster.data.join("moved/main.js"), "2");
    wait_until("a change in it is too", || is_stored("main.js"));
}

fn with_file_limit(cluster: &Cluster, limit: u32, arguments: &[&str]) -> Ran {
    let script = format!("ulimit -n {limit} && exec \"$0\" \"$@\"");
    let mut command = Command::new("sh");
    command.args(["-c", &script, BINARY, "--home", "owner"]);
    Ran::of(command.args(arguments).current_dir(&*cluster.dir))
}

#[test]
fn a_limit_of_256_open_files_is_enough() {
    let mut cluster = Cluster::new(1, "");
    for directory in 0..300 {
        fill(&cluster.data.join(directory.to_string()), directory, 3, 100);
    }
    cluster.owner.stop();
    with_file_limit(&cluster, 256, &["backup"]).exits(4);
    with_file_limit(&cluster, 256, &["restore", "--folder", "data", "--target", "back"]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}

#[test]
fn a_restore_keeps_fewer_large_files_open_under_a_low_limit() {
    let mut cluster = Cluster::new(1, "");
    // Several packs, so that some are still to be fetched when many writes have been made.
    fill(&cluster.data, 1, 300, 400_000);
    cluster.backup(4);
    cluster.owner.stop();
    with_file_limit(&cluster, 64, &["restore", "--folder", "data", "--target", "back"]).exits(0);
    cluster.assert_restored("back", &tree::describe(&cluster.data));
}
