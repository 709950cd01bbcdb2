//! What only Windows has. Under Wine, which has no junctions, their test finds that out and ends.

use std::fs;
use std::io::ErrorKind;
use std::os::windows::fs::OpenOptionsExt;
use std::path::{Component, Path};

use super::places::is_systems_own;
use super::process::with_late_facts;
use super::stat::entry_of;
use crate::format::tree::{Entry, EntryKind};
use crate::sys::{
    Dir, LocalFiles, MetadataWriter, Sources, below, marks, path_bytes, path_from, service,
    with_slashes,
};

#[test]
fn a_name_from_another_system_stays_one_name() {
    for name in [r"..\..\x", r"C:\x", "C:", "a:b", "..", ".. ", "a.", "CON", r"\\host\share"] {
        let path = below(Path::new(r"D:\target"), name.as_bytes());
        let added: Vec<Component> = path.strip_prefix(r"D:\target").unwrap().components().collect();
        assert!(matches!(added[..], [Component::Normal(_)]), "{name}");
        assert_eq!(std::path::absolute(&path).unwrap(), path);
    }
    assert_eq!(path_from(br"/home/ada/..\..\x").components().count(), 4);
}

#[test]
fn drives_and_shares_are_stored_in_one_way() {
    assert_eq!(path_bytes(Path::new(r"\\?\C:\Users\ada")), b"C:/Users/ada");
    assert_eq!(path_bytes(Path::new(r"\\?\UNC\nas\photos")), b"//nas/photos");
    assert_eq!(path_from(b"//nas/photos/2026"), Path::new(r"\\nas\photos\2026"));
    assert_eq!(with_slashes(r"AppData\*\Photos \[1\]"), r"AppData/*/Photos \[1\]");
}

#[test]
fn marks_and_times_come_back() {
    let top = tempfile::tempdir().unwrap();
    let file = Dir::root(top.path()).unwrap().create(b"file").unwrap();
    let marks = marks::HIDDEN | marks::READ_ONLY;
    let created_nanos = 1_200_000_000_123_456_700;
    let entry = Entry { marks, created_nanos, mtime_seconds: 1_300_000_000, ..Entry::default() };
    MetadataWriter::default().file(&file, &entry);
    drop(file);
    let read = LocalFiles::default().folder(top.path()).unwrap().stat(b"file").unwrap().entry;
    assert_eq!((read.marks, read.mode, read.mtime_seconds), (marks, 0o400, 1_300_000_000));
    let is_wine = windows_registry::LOCAL_MACHINE.open(r"Software\Wine").is_ok();
    // Wine cannot set a time of creation.
    assert!(read.created_nanos == created_nanos || (is_wine && read.created_nanos != 0));
}

#[test]
fn a_locked_file_is_named_as_such() {
    let top = tempfile::tempdir().unwrap();
    let mut options = fs::File::options();
    let _held = options.write(true).create(true).share_mode(0).open(top.path().join("a")).unwrap();
    let source = LocalFiles::default().folder(top.path()).unwrap();
    assert_eq!(source.open(b"a").err().unwrap().kind(), ErrorKind::ResourceBusy);
}

#[test]
fn only_links_among_reparse_points_are_links() {
    const DIRECTORY_AND_REPARSE_POINT: u32 = 0x410;
    let kind = |tag| entry_of(DIRECTORY_AND_REPARSE_POINT, tag).kind();
    let (junction, symbolic_link, one_drive) = (0xa000_0003, 0xa000_000c, 0x9000_701a);
    assert_eq!([kind(junction), kind(symbolic_link)], [EntryKind::Symlink; 2]);
    assert_eq!(kind(one_drive), EntryKind::Directory);
}

#[test]
fn a_junction_is_stored_and_never_entered() {
    let (top, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    fs::write(outside.path().join("file"), "stays").unwrap();
    let link_target = path_bytes(outside.path());
    let kind = EntryKind::Symlink.into();
    let junction = Entry { kind, link_target, marks: marks::JUNCTION, ..Entry::default() };
    let dir = Dir::root(top.path()).unwrap();
    if let Err(error) = dir.make_special(b"junction", &junction) {
        assert!(Dir::lacks_kind(&error, &junction), "{error}");
        return assert!(dir.is_empty().unwrap());
    }
    let source = LocalFiles::default().folder(top.path()).unwrap();
    let mut entry = source.stat(b"junction").unwrap().entry;
    source.describe(b"junction", &mut entry).unwrap();
    assert!(entry.same_contents(&junction) && entry.marks == junction.marks);
    assert!(source.list(b"junction").is_err() && dir.child(b"junction").is_err());
    dir.remove(b"junction").unwrap();
    assert!(outside.path().join("file").exists());
}

#[test]
fn only_our_own_variables_are_expanded_late() {
    let line = with_late_facts("echo 5% %P2PBACKUP_FOLDER% %PATH%%p2pbackup_x% 100%");
    assert_eq!(line, "echo 5% !P2PBACKUP_FOLDER! %PATH%!p2pbackup_x! 100%");
}

#[test]
fn the_service_runs_the_launcher_with_the_home_as_one_word() {
    let program = Path::new(r"C:\My Programs\p2pbackup.exe");
    let unit = service::unit(program, Some(Path::new(r"D:\")));
    assert_eq!(unit.trim(), r#""C:\My Programs\p2pbackupw.exe" --home "D:\\" daemon"#);
    assert!(!service::is_same_home(&unit, &service::unit(program, None)));
}

#[test]
fn the_systems_own_files_are_known_only_in_their_own_places() {
    let is_own = |path: &str| is_systems_own(path.as_bytes(), Some(b"c:/users/ada"));
    assert!(is_own("d:/system volume information") && is_own("c:/users/ada/ntuser.dat.log1"));
    assert!(!is_own("d:/old/pagefile.sys") && !is_own("d:/old/users/ada/ntuser.dat"));
}
