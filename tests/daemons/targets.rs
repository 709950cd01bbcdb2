//! Restoring into places that exist already, or that cannot take all that a snapshot has.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;
use std::process::Command;

use crate::cluster::{Cluster, Ran, Tmpfs, can_use, has_own_mounts, is_root};
use crate::tree::{self, chmod, set_time, write};

fn mode_and_time(path: impl AsRef<Path>) -> (u32, i64) {
    let metadata = path.as_ref().metadata().unwrap();
    (metadata.mode() & 0o777, metadata.mtime())
}

#[test]
fn folders_that_were_there_stay_as_they_were_even_after_an_interruption() {
    let mut cluster = Cluster::new(1, "");
    let new = cluster.data.join("papers/letters");
    write(new.join("bank"), "Dear bank");
    chmod(&new, 0o751);
    set_time(&new, 1000, 0);
    cluster.backup(4);
    let old = [cluster.data.clone(), cluster.data.join("papers")];
    for how in [&["--include", "bank", "--overwrite"][..], &["data/papers"]] {
        chmod(&old[1], 0o700);
        fs::remove_dir_all(&new).unwrap();
        for folder in &old {
            chmod(folder, 0o500);
            set_time(folder, 2000, 0);
        }
        cluster.holders[0].stop();
        cluster.restore("data", &[how, &["--wait", "0s"]].concat()).exits(3);
        cluster.holders[0].start();
        cluster.restore("data", how).exits(0);
        cluster.restore("data", &["--include", "typo"]).exits(1);
        assert_eq!(fs::read(new.join("bank")).unwrap(), b"Dear bank");
        assert_eq!(old.each_ref().map(mode_and_time), [(0o500, 2000); 2]);
        assert_eq!(mode_and_time(&new), (0o751, 1000));
    }
}

#[test]
fn a_dry_restore_shows_folders_and_failures_as_the_real_one_meets_them() {
    let cluster = Cluster::new(1, "");
    write(cluster.data.join("was a file/x"), "1");
    write(cluster.data.join("was a folder"), "2");
    fs::create_dir(cluster.data.join("empty")).unwrap();
    cluster.backup(4);
    write(cluster.dir.join("back/was a file"), "3");
    write(cluster.dir.join("back/was a folder/x"), "4");
    let dry = cluster.restore("back", &["--overwrite", "--dry-run"]).exits(3);
    dry.says("create   empty/").says("replace  was a file/").says("would not restore was a folder");
    let [dry, real] = [&["--dry-run"][..], &[]]
        .map(|more| cluster.restore("back", &[more, &["--overwrite", "--json"]].concat()).json());
    assert!(["files", "bytes", "failed"].iter().all(|key| dry[key] == real[key]), "{dry} {real}");
}

fn has_loops() -> bool {
    is_root() && Path::new("/dev/loop-control").exists()
}

/// A write that fails on its way to the disk leaves the same: right in the cache, wrong below it.
#[test]
fn a_file_that_is_right_only_in_the_cache_is_restored_again() {
    if !(has_loops() && can_use("mkfs.ext4") && has_own_mounts()) {
        return;
    }
    let cluster = Cluster::new(1, "");
    let text = b"Dear bank, where is my money?";
    write(cluster.data.join("letter"), text);
    cluster.backup(4);
    let shell = |script| {
        Ran::of(Command::new("sh").args(["-c", script]).current_dir(&*cluster.dir)).exits(0);
    };
    shell("truncate -s 16M img && mkfs.ext4 img && mkdir disk && mount -o loop img disk");
    let disk = Tmpfs(cluster.dir.join("disk"));
    cluster.restore("disk/back", &[]).exits(0);

    let image = cluster.dir.join("img");
    let offset = fs::read(&image).unwrap().windows(text.len()).position(|it| it == text).unwrap();
    let image = fs::File::options().write(true).open(image).unwrap();
    image.write_all_at(&[0; 4], offset as u64).unwrap();
    let report = cluster.restore("disk/back", &["--overwrite", "--json"]).exits(0).json();
    assert_eq!((&report["files"], &report["unchanged"]), (&1.into(), &0.into()), "{report}");
    assert_eq!(fs::read(disk.0.join("back/letter")).unwrap(), text);
}

fn can_mount_exfat() -> bool {
    has_loops() && can_use("mkfs.exfat") && can_use("mount.exfat-fuse") && has_own_mounts()
}

fn exfat_stick(cluster: &Cluster) -> Tmpfs {
    let script = "truncate -s 16M img && mkfs.exfat img && mkdir stick && \
        mount -t exfat-fuse -o loop img stick";
    Ran::of(Command::new("sh").args(["-c", script]).current_dir(&*cluster.dir)).exits(0);
    Tmpfs(cluster.dir.join("stick"))
}

#[test]
fn twins_stay_apart_where_case_is_ignored() {
    if !can_mount_exfat() {
        return;
    }
    let cluster = Cluster::new(1, "");
    for name in ["Dir/x", "dir/x", "Dir/Notes.db", "Dir/notes.db", "Dir/notes.db-wal"] {
        write(cluster.data.join(name), name);
    }
    write(cluster.dir.join("Data/Dir/x"), "of the other folder");
    cluster.owner.json(["folder", "add", "Data"]);
    cluster.backup(4);
    let stick = exfat_stick(&cluster);
    let restore = ["restore", "--target", "stick/all", "--overwrite"];
    cluster.owner.json(restore);
    let files = tree::files(&stick.0);
    assert_eq!(files.len(), 6);
    let place = |text: &str| files.iter().find(|it| fs::read(it).unwrap() == text.as_bytes());
    let log = format!("{}-wal", place("Dir/notes.db").unwrap().display());
    assert_eq!(place("Dir/notes.db-wal").unwrap(), Path::new(&log));

    let first = place("Dir/x").unwrap();
    let folder = first.ancestors().nth(2).unwrap().to_str().unwrap();
    cluster.owner.json(["folder", "move", "data", folder]);
    cluster.owner.json(["restore", &format!("{folder}/dir/x"), "--overwrite"]);
    assert_eq!(fs::read(first).unwrap(), b"Dir/x");
}

#[test]
fn all_contents_come_back_onto_exfat() {
    if !can_mount_exfat() {
        return;
    }
    let cluster = Cluster::new(1, "");
    let names: [&[u8]; 9] = [
        b"12:30?.txt",
        b"12_30_.txt",
        b"README",
        b"readme",
        b"Dir/x",
        b"dir/x",
        b"what*/in\nside",
        b"caf\xe9",
        b"caf\xc3\xa9",
    ];
    for name in names {
        write(cluster.data.join(OsStr::from_bytes(name)), name);
    }
    fs::hard_link(cluster.data.join("README"), cluster.data.join("twin")).unwrap();
    symlink("README", cluster.data.join("shortcut")).unwrap();
    cluster.backup(4);
    let stick = exfat_stick(&cluster);
    let run = |more: &[&str]| {
        cluster.restore("stick/back", &[more, &["--json"]].concat()).exits(0).json()
    };
    let dry = run(&["--dry-run"]);
    let report = run(&[]);
    assert_eq!((&report["renamed"]["count"], &dry["renamed"]), (&6.into(), &report["renamed"]));
    assert_eq!(report["warnings"].as_array().unwrap().len(), 1, "{report}");
    assert_eq!(report["left_out"]["named"][0]["path"], "shortcut");
    assert_eq!(run(&[])["unchanged"], 10);
    run(&["--overwrite", "--include", "readme"]);
    let mut found: Vec<_> =
        tree::files(&stick.0).iter().map(|path| fs::read(path).unwrap()).collect();
    let mut expected = [&names[..], &[b"README"]].concat();
    found.sort();
    expected.sort();
    assert_eq!(found, expected);

    fs::remove_file(cluster.data.join("README")).unwrap();
    cluster.backup(4);
    cluster.owner.json([
        "restore",
        "data/README",
        "data/readme",
        "--overwrite",
        "--target",
        "stick/2",
    ]);
    assert_eq!(tree::files(&stick.0.join("2")).len(), 2);
}
