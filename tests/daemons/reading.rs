//! Any tree that Linux allows comes back exactly.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, lchown, symlink};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{CWD, FileType, Mode, OFlags, XattrFlags, lsetxattr, mknodat};

use crate::cluster::{Cluster, Node, Tmpfs, has_own_mounts, is_root};
use crate::tree::{self, chmod, set_time, write};

fn round_trip(cluster: &Cluster) {
    let original = tree::describe(&cluster.data);
    cluster.backup(4);
    cluster.rescue(0, "back", &[]).exits(0);
    cluster.assert_restored("back", &original);
}

#[test]
fn odd_names_come_back_byte_for_byte_and_are_escaped_when_shown() {
    let cluster = Cluster::new(1, "");
    let long = [b'x'; 255];
    let names: [&[u8]; 12] = [
        b"caf\xe9",
        "café".as_bytes(),
        "cafe\u{301}".as_bytes(),
        b"Case",
        b"case",
        b" two  words ",
        b"line\nbreak",
        b"-rf",
        b"\x1b[2J",
        b"back\\slash",
        b"...",
        &long,
    ];
    for name in names {
        write(cluster.data.join(OsStr::from_bytes(name)).join(OsStr::from_bytes(name)), name);
    }
    write(cluster.data.join(".gitignore"), "*\n");
    write(cluster.data.join(".hidden/.ignore"), "*\n");
    round_trip(&cluster);
    let listed =
        cluster.owner.run(["ls"]).exits(0).says("caf\\xe9").says("line\\nbreak").says("\\u{1b}[2J");
    assert_eq!((listed.out.lines().count(), listed.out.contains('\x1b')), (27, false));
    let odd = [
        OsStr::new("restore"),
        OsStr::new("--target"),
        OsStr::from_bytes(b"t\xff"),
        OsStr::new("--include"),
        OsStr::from_bytes(b"caf\xe9"),
    ];
    cluster.owner.run(odd).exits(0).says("Restored 1 file");
}

#[test]
fn links_attributes_special_files_and_far_times_are_preserved() {
    let cluster = Cluster::new(1, "");
    let at = |name: &str| cluster.data.join(name);
    tree::sample(&cluster.data);
    fs::hard_link(at("photos/2024/1-000.bin"), at("hard")).unwrap();
    fs::hard_link(at("letters/empty"), at("also empty")).unwrap();
    fs::hard_link(at("run.sh"), cluster.dir.join("outside")).unwrap();
    symlink("/no/such/place", at("dangling")).unwrap();
    symlink("loop", at("loop")).unwrap();
    set_time(at("loop"), 5, 5);
    mknodat(CWD, at("fifo"), FileType::Fifo, Mode::from_raw_mode(0o640), 0).unwrap();
    fs::hard_link(at("fifo"), at("same fifo")).unwrap();
    drop(std::os::unix::net::UnixListener::bind(at("socket")).unwrap());
    for (name, seconds) in [("old", -1_000_000_000), ("far", 10_000_000_000)] {
        write(at(name), name);
        set_time(at(name), seconds, 999_999_999);
    }
    // Version 2, then owner rw, user 1234 r, group none, mask r, others none.
    let entries: [(u16, u16, u32); 5] =
        [(1, 6, !0), (2, 4, 1234), (4, 0, !0), (16, 4, !0), (32, 0, !0)];
    let acl: Vec<u8> = [2, 0, 0, 0]
        .into_iter()
        .chain(entries.iter().flat_map(|(tag, may, id)| {
            [&tag.to_le_bytes()[..], &may.to_le_bytes(), &id.to_le_bytes()].concat()
        }))
        .collect();
    for (path, name, value) in [
        ("old", "user.note", &b"\0binary\xff"[..]),
        ("photos", "user.empty", b""),
        ("far", "system.posix_acl_access", &acl),
        ("letters", "system.posix_acl_default", &acl),
    ] {
        lsetxattr(at(path), name, value, XattrFlags::empty()).unwrap();
    }
    if is_root() {
        mknodat(
            CWD,
            at("null"),
            FileType::CharacterDevice,
            Mode::from_raw_mode(0o666),
            rustix::fs::makedev(1, 3),
        )
        .unwrap();
        ["old", "dangling", "photos", "run.sh"]
            .iter()
            .for_each(|name| lchown(at(name), Some(1234), Some(5678)).unwrap());
        lsetxattr(at("dangling"), "trusted.mark", b"1", XattrFlags::empty()).unwrap();
    }
    [
        ("run.sh", 0o6755),
        ("nothing", 0o1777),
        ("old", 0o400),
        ("photos/2024", 0o555),
        ("photos", 0o500),
    ]
    .iter()
    .for_each(|(name, mode)| chmod(at(name), *mode));
    round_trip(&cluster);
}

#[test]
fn a_huge_sparse_file_is_not_read_and_comes_back_sparse() {
    let cluster = Cluster::new(1, "");
    let (file, data) =
        (fs::File::create(cluster.data.join("disk.img")).unwrap(), tree::random(1, 500_000));
    file.set_len(50_000_000_000).unwrap();
    [12_345, 30_000_000_001]
        .into_iter()
        .for_each(|offset| file.write_all_at(&data, offset).unwrap());
    assert!(cluster.backup(4)["sent_bytes"].as_u64().unwrap() < 1_100_000);
    let read = fs::read_to_string(format!("/proc/{}/io", cluster.owner.pid())).unwrap();
    assert!(
        read.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() < 100_000_000,
        "{read}"
    );
    cluster.rescue(0, "back", &[]).exits(0);
    let back = fs::File::open(cluster.dir.join("back/disk.img")).unwrap();
    assert_eq!(back.metadata().unwrap().len(), 50_000_000_000);
    assert!(back.metadata().unwrap().blocks() * 512 < 1_200_000);
    for offset in [12_345, 30_000_000_001] {
        let mut bytes = vec![9; 500_002];
        back.read_exact_at(&mut bytes, offset - 1).unwrap();
        assert!(bytes == [&[0], &data[..], &[0]].concat());
    }
    cluster.rescue(0, "back", &[]).exits(0).says("1 already right");
}

#[test]
fn paths_far_longer_than_the_system_takes_at_once_come_back() {
    let cluster = Cluster::new(1, "");
    let descend = |root: &std::path::Path, make: bool| {
        (0..600).fold(
            rustix::fs::open(root, OFlags::DIRECTORY, Mode::empty()).unwrap(),
            |dir, _| {
                make.then(|| {
                    rustix::fs::mkdirat(&dir, "twenty bytes of name", Mode::RWXU).unwrap()
                });
                rustix::fs::openat(&dir, "twenty bytes of name", OFlags::DIRECTORY, Mode::empty())
                    .unwrap()
            },
        )
    };
    let file = rustix::fs::openat(
        descend(&cluster.data, true),
        "deep",
        OFlags::CREATE | OFlags::WRONLY,
        Mode::RWXU,
    )
    .unwrap();
    rustix::io::write(&file, b"bottom").unwrap();
    rustix::fs::fsetxattr(&file, "user.depth", b"600", XattrFlags::empty()).unwrap();
    cluster.backup(4);
    cluster.rescue(0, "back", &[]).exits(0);
    let file = fs::File::from(
        rustix::fs::openat(
            descend(&cluster.dir.join("back"), false),
            "deep",
            OFlags::RDONLY,
            Mode::empty(),
        )
        .unwrap(),
    );
    assert_eq!(rustix::fs::fgetxattr(&file, "user.depth", &mut [0u8; 9]).unwrap(), 3);
    assert_eq!(std::io::read_to_string(file).unwrap(), "bottom");
}

#[test]
fn fifty_thousand_tiny_files_make_a_handful_of_fragments() {
    let cluster = Cluster::new(1, "");
    (0..50_000).for_each(|number| {
        fs::write(cluster.data.join(format!("{number}.txt")), number.to_string()).unwrap()
    });
    round_trip(&cluster);
    assert!(cluster.holders[0].fragments().len() <= 4);
    write(cluster.data.join("25000.txt"), "edited");
    assert!(cluster.backup(4)["sent_bytes"].as_u64().unwrap() < 500_000);
}

#[test]
fn an_edit_that_keeps_the_size_and_the_time_is_captured() {
    let cluster = Cluster::new(1, "");
    for contents in ["before", "after!"] {
        write(cluster.data.join("file"), contents);
        set_time(cluster.data.join("file"), 1_500_000_000, 0);
        cluster.backup(4);
    }
    round_trip(&cluster);
}

#[test]
fn a_file_that_never_settles_is_stored_and_named() {
    let cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    write(cluster.data.join("busy.db"), tree::random(2, 30_000_000));
    let (file, stop) = (
        fs::OpenOptions::new().write(true).open(cluster.data.join("busy.db")).unwrap(),
        AtomicBool::new(false),
    );
    let ran = std::thread::scope(|scope| {
        scope.spawn(|| {
            (0u64..)
                .take_while(|_| !stop.load(Ordering::Relaxed))
                .for_each(|count| file.write_all_at(&count.to_le_bytes(), 0).unwrap())
        });
        let ran = cluster.owner.run(["backup"]);
        stop.store(true, Ordering::Relaxed);
        ran
    });
    ran.exits(4).says("busy.db: it kept changing");
    cluster.owner.run(["status"]).exits(0).says("1 file changed while being read");
    cluster.rescue(0, "torn", &[]).exits(0).says("1 file kept changing");
    assert_eq!(cluster.dir.join("torn/busy.db").metadata().unwrap().len(), 30_000_000);
    round_trip(&cluster);
}

#[test]
fn a_file_that_changes_before_it_can_be_sent_does_not_hold_the_snapshot_up() {
    let mut cluster = Cluster::new(2, "redundancy.k = 2\nbackup.cache_size = '0'");
    tree::sample(&cluster.data);
    cluster.holders[1].stop();
    cluster.backup(5);
    write(cluster.data.join("letters/dear diary.txt"), "torn out");
    cluster.holders[1].start();
    round_trip(&cluster);
}

#[test]
fn an_ordinary_user_is_told_what_could_not_be_read_or_set() {
    let mut cluster = Cluster::new(1, "");
    cluster.owner.stop();
    cluster.owner.become_ordinary(&cluster.dir);
    tree::sample(&cluster.data);
    chmod(cluster.data.join("run.sh"), 0o755);
    chmod(cluster.data.join("photos/2024"), 0o555);
    cluster.backup(4);
    write(cluster.data.join("secret"), "unreadable");
    ["secret", "letters"].iter().for_each(|name| chmod(cluster.data.join(name), 0));
    cluster
        .owner
        .run(["backup"])
        .exits(3)
        .says("skipped secret: Permission denied")
        .says("skipped letters: Permission denied");
    chmod(cluster.data.join("letters"), 0o755);

    let restored = cluster.restore("back", &[]).exits(0);
    assert_eq!(
        restored.err.matches("could not set the owner").count(),
        usize::from(is_root()),
        "{}",
        restored.err
    );
    assert!(
        cluster.dir.join("back/letters/dear diary.txt").exists()
            && !cluster.dir.join("back/secret").exists()
    );
    assert_eq!(
        tree::count_exact(&cluster.dir.join("back/photos"), &cluster.data.join("photos")),
        3
    );
    // A second run gets into the read-only folder, and leaves it read-only.
    chmod(cluster.dir.join("back/photos/2024"), 0o755);
    fs::remove_file(cluster.dir.join("back/photos/2024/1-001.bin")).unwrap();
    chmod(cluster.dir.join("back/photos/2024"), 0o555);
    cluster.restore("back", &[]).exits(0).says("Restored 1 file");
    assert_eq!(cluster.dir.join("back/photos/2024").metadata().unwrap().mode() & 0o777, 0o555);
}

#[test]
fn a_missing_or_suddenly_empty_folder_makes_no_snapshot() {
    let cluster = Cluster::new(1, "");
    tree::sample(&cluster.data);
    cluster.backup(4);
    fs::rename(&cluster.data, cluster.dir.join("unmounted")).unwrap();
    cluster.owner.run(["backup"]).exits(1).says("No such file or directory").says("mount");
    fs::create_dir(&cluster.data).unwrap();
    cluster.owner.run(["backup"]).exits(1).says("it is empty, but was not before");
    assert!(cluster.owner.folder()["advice"].as_str().unwrap().contains("empty"));
    assert_eq!(cluster.owner.snapshots().len(), 1);
    cluster.owner.run(["backup", "--allow-empty"]).exits(4);
    assert_eq!(cluster.owner.snapshots().len(), 2);
}

#[test]
fn excludes_caches_and_the_nodes_own_home_are_left_out() {
    let cluster = Cluster::new(1, "");
    let node = Node::new(&cluster.data, "own home", "");
    node.pair_with(&cluster.holders[0], "1GB");
    for name in [
        "a.o",
        "src/b.o",
        "src/keep.o",
        "build/x",
        "src/build/y",
        "cache/big",
        "fake/file",
        "fake/CACHEDIR.TAG",
    ] {
        write(cluster.data.join(name), name);
    }
    write(cluster.data.join("cache/CACHEDIR.TAG"), "Signature: 8a477f597d28d172789f06886806bc55\n");
    node.run(["folder", "add", ".", "--exclude", "a[z-a]"]).exits(2).says("not valid");
    node.run([
        "folder",
        "add",
        ".",
        "--exclude",
        "*.o",
        "--exclude",
        "!keep.o",
        "--exclude",
        "/build/",
    ])
    .exits(0);
    node.run(["backup"]).exits(4).says("cache: it is marked as a cache");
    let files = || {
        node.json(["ls"])
            .as_array()
            .unwrap()
            .iter()
            .filter(|row| row["type"] == "file")
            .map(|row| row["path"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        files(),
        ["cache/CACHEDIR.TAG", "fake/CACHEDIR.TAG", "fake/file", "src/build/y", "src/keep.o"]
    );
    node.run(["folder", "add", ".", "--keep-caches"]).exits(0);
    node.run(["backup"]).exits(4);
    assert_eq!((files().len(), &files()[1][..]), (6, "cache/big"));
}

#[test]
fn other_file_systems_are_entered_unless_the_folder_says_not_to() {
    if !has_own_mounts() {
        return;
    }
    let cluster = Cluster::new(1, "");
    let mounted = Tmpfs::mount(cluster.data.join("mounted"), "1m");
    write(mounted.0.join("inside"), "1");
    round_trip(&cluster);
    cluster.owner.run(["folder", "add", "data", "--one-file-system"]).exits(0);
    cluster.owner.run(["backup"]).exits(4).says("another file system");
    assert_eq!(cluster.owner.json(["ls"]).as_array().unwrap().len(), 1);
}
