//! Disks, shares and links below a folder: hung, missing, mounted again, or not to be entered.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::sync::atomic::Ordering;

use crate::cluster::{Cluster, Ran, Tmpfs, has_own_mounts, is_root, wait_until};
use crate::share::{Share, can_share};
use crate::tree::write;

#[test]
fn hung_shares_are_named_and_kept_and_stop_nothing_else() {
    if !can_share() {
        return;
    }
    let mut cluster = Cluster::new(1, "");
    let shares = ["a", "b"].map(|name| Share::mount(cluster.data.join(name), &[("film", "1")], 9));
    cluster.backup(4);
    shares.iter().for_each(|share| share.hang(true));
    write(cluster.data.join("new"), "2");
    let backup = cluster.owner.spawn(["backup"]);
    let hung = || cluster.owner.status()["warnings"].to_string().matches("does not answer").count();
    wait_until("status names both", || hung() == 2);
    backup.finish().exits(3).says("skipped a: the disk or share does not answer");
    assert_eq!(cluster.stored_files(), ["a/film", "b/film", "new"]);
    shares.iter().for_each(|share| share.hang(false));
    wait_until("they are back", || hung() == 0);
    cluster.backup(4);
    cluster.owner.stop();
}

#[test]
fn what_is_not_to_be_entered_is_not_touched() {
    if !can_share() {
        return;
    }
    let mut cluster = Cluster::new(1, "backup.interval = '1h'");
    write(cluster.data.join("sub/.p2pbackupignore"), "ignored/");
    cluster.owner.run(["folder", "edit", "data", "--exclude", "excluded/"]).exits(0);
    let mount = |path: &str| Share::mount(cluster.data.join(path), &[("film", "1")], 9);
    let is_untouched_by_backup = |share: Share| {
        let before = share.switches.requests.load(Ordering::Relaxed);
        cluster.backup(4);
        assert_eq!(share.switches.requests.load(Ordering::Relaxed), before);
    };
    is_untouched_by_backup(mount("excluded"));
    is_untouched_by_backup(mount("sub/ignored"));
    let proc = cluster.data.join("proc");
    fs::create_dir(&proc).unwrap();
    Ran::of(Command::new("mount").args(["-t", "proc", "proc"]).arg(&proc)).exits(0);
    cluster.owner.run(["backup"]).exits(4).says("proc: the system makes up");
    Ran::of(Command::new("umount").arg("--lazy").arg(&proc)).exits(0);
    cluster.owner.run(["folder", "edit", "data", "--one-file-system"]).exits(0);
    // A look that began just before the mount could not know of it, so none is under way.
    cluster.owner.stop();
    let other = Share::mount(cluster.data.join("other"), &[("film", "1")], 9);
    let before = other.switches.requests.load(Ordering::Relaxed);
    cluster.owner.start();
    cluster.backup(4);
    assert_eq!(other.switches.requests.load(Ordering::Relaxed), before);
    assert_eq!(cluster.stored_files(), ["sub/.p2pbackupignore"]);
}

#[test]
fn a_missing_disk_is_named_and_kept_until_it_is_given_up_or_its_files_are_back() {
    if !has_own_mounts() {
        return;
    }
    let cluster = Cluster::new(1, "");
    let point = cluster.data.join("disk");
    let plug_in_once = || {
        let disk = Tmpfs::mount(point.clone(), "1m");
        write(disk.0.join("photos/old"), "1");
        cluster.backup(4);
    };
    let is_missed = || cluster.owner.run(["backup"]).exits(3).says("skipped disk: the disk");
    plug_in_once();
    is_missed();
    // A desktop removes the mount point, and a program may then write where the disk should be.
    fs::remove_dir(&point).unwrap();
    write(cluster.data.join("note"), "3");
    is_missed();
    write(point.join("photos/stray"), "2");
    is_missed();
    assert_eq!(cluster.stored_files(), ["disk/photos/old", "disk/photos/stray", "note"]);
    cluster.owner.run(["status"]).says("disk or share that was mounted here is missing");
    cluster.owner.run(["backup", "--allow-empty"]).exits(4);
    cluster.backup(4);
    assert_eq!(cluster.stored_files(), ["disk/photos/stray", "note"]);

    plug_in_once();
    write(point.join("photos/old"), "1");
    cluster.backup(4);
    fs::remove_file(point.join("photos/old")).unwrap();
    cluster.backup(4);
}

#[test]
fn a_disk_is_missed_also_with_its_parents_gone_or_behind_a_link() {
    if !has_own_mounts() {
        return;
    }
    let cluster = Cluster::new(1, "");
    fs::create_dir_all(cluster.dir.join("mnt/photos")).unwrap();
    symlink("../mnt/photos", cluster.data.join("link")).unwrap();
    cluster.owner.run(["folder", "edit", "data", "--follow-links"]).exits(0);
    let disks = ["data/media/me/usb", "mnt"].map(|path| Tmpfs::mount(cluster.dir.join(path), "1m"));
    disks.iter().for_each(|disk| write(disk.0.join("photos/x"), "1"));
    write(cluster.data.join("media/deleted"), "2");
    cluster.backup(4);
    drop(disks);
    fs::remove_dir_all(cluster.data.join("media")).unwrap();
    for _ in 0..2 {
        cluster.owner.run(["backup"]).exits(3).says("skipped media/me/usb").says("skipped link");
        assert_eq!(cluster.stored_files(), ["link/x", "media/me/usb/photos/x"]);
    }
}

#[test]
fn a_share_that_is_mounted_again_is_not_read_again_whatever_its_attributes_do() {
    if !can_share() {
        return;
    }
    let cluster = Cluster::new(1, "");
    let point = cluster.data.join("nas");
    let share = Share::mount(point.clone(), &[("a", "1"), ("b", "2")], 10);
    share.switches.fails_attributes.store(true, Ordering::Relaxed);
    let first = &cluster.backup(4)["folders"][0];
    assert_eq!(first["read_files"], 2);
    assert!(first["warnings"].to_string().contains("attributes of 3 items"), "{first}");
    drop(share);
    let _share = Share::mount(point, &[("a", "1"), ("b", "two")], 500);
    let second = &cluster.backup(4)["folders"][0];
    assert_eq!((&second["read_files"], second["warnings"].to_string()), (&1.into(), "[]".into()));
    assert_eq!(cluster.owner.run(["cat", "data/nas/b"]).exits(0).out, "two");
}

#[test]
fn a_folder_of_links_is_pointed_out_and_can_follow_them() {
    let cluster = Cluster::new(1, "");
    let pictures = cluster.dir.join("Pictures");
    write(pictures.join("cat.jpg"), "cat");
    write(cluster.dir.join("letter"), "dear");
    symlink("../Pictures", cluster.data.join("Pictures")).unwrap();
    symlink(cluster.dir.join("letter"), cluster.data.join("letter")).unwrap();
    for (target, link) in [("../data", "back"), (".", "itself"), ("/", "root"), ("ring", "ring")] {
        symlink(target, pictures.join(link)).unwrap();
    }
    cluster.owner.run(["folder", "add", "data"]).exits(0).says("--follow-links");
    cluster.owner.run(["backup"]).exits(4).says("targets of links are not backed up");
    cluster.owner.run(["folder", "edit", "data", "--follow-links"]).exits(0);
    let warnings = cluster.backup(4)["folders"][0]["warnings"].to_string();
    assert!(
        warnings.starts_with("[\"1 link cannot be followed, such as Pictures/root"),
        "{warnings}"
    );
    assert_eq!(cluster.stored_files(), ["Pictures/cat.jpg", "letter"]);

    fs::rename(&pictures, cluster.dir.join("unplugged")).unwrap();
    cluster.owner.run(["backup"]).exits(3).says("what the link led to is missing");
    cluster.rescue(0, "back", &[]).exits(0);
    assert_eq!(fs::read(cluster.dir.join("back/Pictures/cat.jpg")).unwrap(), b"cat");
    let recovered = cluster.recover("new", 0);
    assert_eq!(recovered.json(["folder", "list"])[0]["follow_links"], true);
}

#[test]
fn flags_come_back_or_are_named() {
    if !is_root() || !has_own_mounts() {
        return;
    }
    let mut cluster = Cluster::new(1, "");
    // In memory, so that no immutable file outlives the test.
    let disks = ["data", "back"].map(|name| Tmpfs::mount(cluster.dir.join(name), "1m"));
    let flags =
        |path: &str| rustix::fs::ioctl_getflags(fs::File::open(cluster.dir.join(path)).unwrap());
    write(disks[0].0.join("deeds/house"), "1");
    fs::hard_link(disks[0].0.join("deeds/house"), disks[0].0.join("twin")).unwrap();
    use rustix::fs::IFlags;
    for (path, flag) in
        [("deeds/house", IFlags::IMMUTABLE | IFlags::NODUMP), ("deeds", IFlags::APPEND)]
    {
        if rustix::fs::ioctl_setflags(fs::File::open(disks[0].0.join(path)).unwrap(), flag).is_err()
        {
            return eprintln!("left out: this kernel's tmpfs has no flags");
        }
    }
    cluster.backup(4);
    cluster.restore("back", &[]).exits(0);
    for path in ["deeds", "deeds/house", "twin"] {
        assert_eq!(flags(&format!("back/{path}")), flags(&format!("data/{path}")), "{path}");
    }
    cluster.owner.stop();
    cluster.owner.become_ordinary(&cluster.dir);
    cluster.restore("back/mine", &[]).exits(0).says("flags (immutable, append only or no dump)");
}
