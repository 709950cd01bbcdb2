//! What every system's port must do.

use std::fs::{self, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use crate::format::tree::{Entry, EntryKind};

const LONG_ENOUGH: Duration = Duration::from_secs(120);

#[test]
fn a_file_is_read_back_from_a_path_of_any_length_with_its_time() {
    let top = tempfile::tempdir().unwrap();
    let name = "d".repeat(100);
    let deep = (0..5)
        .fold(Dir::root(top.path()).unwrap(), |dir, _| dir.make_dir(name.as_bytes()).unwrap());
    let file = deep.create("caf\u{e9}".as_bytes()).unwrap();
    let bytes = [&[0; 9000][..], b"end"].concat();
    SparseWriter::default().write(&file, 0, &bytes).unwrap();
    assert!(is_zero_range(&file, 0..9000).unwrap() && !is_zero_range(&file, 0..9001).unwrap());
    let own = deep.own_stat().unwrap().entry;
    let (uid, gid) = (own.uid, own.gid);
    let entry = Entry { mode: 0o400, mtime_seconds: 1_000_000_000, uid, gid, ..Entry::default() };
    let writer = MetadataWriter::default();
    writer.file(&file, &entry);
    settle(&file).unwrap();
    drop(file);
    deep.sync_all().unwrap();
    assert!(writer.unset().is_empty());

    let source = LocalFiles::default().folder(top.path()).unwrap();
    let path = format!("{}caf\u{e9}", format!("{name}/").repeat(5)).into_bytes();
    let stat = source.stat(&path).unwrap();
    assert_eq!(
        (stat.size, stat.entry.mode, stat.entry.mtime_seconds),
        (9003, 0o400, 1_000_000_000)
    );
    let mut read = b"kept".to_vec();
    assert_eq!(source.open(&path).unwrap().read_into(8999, 100, &mut read).unwrap(), 4);
    assert_eq!(read, b"kept\0end");
    assert_eq!(source.list(b"").unwrap(), [name.as_bytes()]);
    assert_eq!(source.stat(b"missing").unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_rename_replaces_only_when_told_to_and_then_even_what_is_read_only() {
    let top = tempfile::tempdir().unwrap();
    let dir = Dir::root(top.path()).unwrap();
    for name in ["old", "new"] {
        let mut file = dir.create(name.as_bytes()).unwrap();
        file.write_all(name.as_bytes()).unwrap();
        MetadataWriter::default().file(&file, &Entry { mode: 0o400, ..Entry::default() });
    }
    let refused = dir.rename(b"new", &dir, b"old", false).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::AlreadyExists);
    assert_eq!(fs::read(top.path().join("old")).unwrap(), b"old");
    dir.rename(b"new", &dir, b"old", true).unwrap();
    assert_eq!(fs::read(top.path().join("old")).unwrap(), b"new");
    dir.remove(b"old").unwrap();
    assert!(dir.is_empty().unwrap());
}

#[test]
fn no_name_and_no_link_leads_out_of_a_target() {
    let top = tempfile::tempdir().unwrap();
    let root = Dir::root(top.path()).unwrap();
    let outside = root.make_dir(b"outside").unwrap();
    let target = root.make_dir(b"target").unwrap();
    let in_full = top.path().join("outside").join("x");
    let names: [&[u8]; 4] =
        [b"../outside/x", br"..\outside\x", b"..", in_full.as_os_str().as_encoded_bytes()];
    for name in names {
        let _ = target.create(name);
        let _ = target.make_dir(name);
    }
    let link_target = b"../outside".to_vec();
    let link = Entry { kind: EntryKind::Symlink.into(), link_target, ..Entry::default() };
    match target.make_special(b"link", &link) {
        Ok(()) => assert_eq!(target.read_link(b"link").unwrap(), link.link_target),
        Err(error) => assert!(cfg!(windows) && Dir::lacks_kind(&error, &link), "{error}"),
    }
    assert!(target.child(b"link").is_err() && target.descend(b"link").is_err());
    assert!(outside.is_empty().unwrap());
}

#[test]
fn a_directory_has_one_lock_at_a_time() {
    let dir = tempfile::tempdir().unwrap();
    let _held = lock_dir(dir.path()).unwrap();
    let second = Dir::root(dir.path()).unwrap().lock();
    assert!(matches!(second, Err(TryLockError::WouldBlock)));
}

#[test]
fn a_path_is_stored_with_slashes_and_comes_back() {
    let path = std::env::temp_dir().join("a b").join("caf\u{e9}");
    assert!(path_bytes(&path).ends_with("/a b/caf\u{e9}".as_bytes()));
    assert_eq!(path_from(&path_bytes(&path)), path);
    let foreign = if cfg!(windows) { "/home/ada" } else { "C:/Users/ada" };
    assert!(!path_from(foreign.as_bytes()).is_absolute());
    assert!(
        free_space(&std::env::temp_dir()).unwrap() <= disk_size(&std::env::temp_dir()).unwrap()
    );
}

#[tokio::test]
async fn an_answer_reaches_a_command_even_if_the_daemon_hangs_up_at_once() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("control");
    let listener = LocalListener::bind(&path).unwrap();
    for _ in 0..3 {
        let (accepted, connected) = tokio::join!(listener.accept(), LocalStream::connect(&path));
        let accepted = accepted.unwrap();
        assert!(accepted.is_trusted());
        let answer = async {
            let (_reader, mut writer) = accepted.into_split();
            writer.write_all(&[7; 300_000]).await.unwrap();
        };
        let (mut reader, _writer) = connected.unwrap().into_split();
        let mut read = Vec::new();
        tokio::join!(answer, reader.read_to_end(&mut read)).1.unwrap();
        assert_eq!(read.len(), 300_000);
    }
    listener.refuse_new_connections();
    assert!(LocalStream::connect(&path).await.is_err());
}

#[tokio::test]
async fn a_hook_gets_a_name_as_text_and_its_failure_is_seen() {
    let dir = tempfile::tempdir().unwrap();
    let out = dir.path().join("out");
    let name = "a & exit 3; exit 3";
    let facts = [("FOLDER", name.as_ref()), ("OUT", out.as_os_str())];
    let command = if cfg!(windows) {
        r#"echo %P2PBACKUP_FOLDER%>"%P2PBACKUP_OUT%""#
    } else {
        r#"echo "$P2PBACKUP_FOLDER" >"$P2PBACKUP_OUT""#
    };
    run_hook(command, &facts, LONG_ENOUGH).await.unwrap();
    assert_eq!(fs::read_to_string(&out).unwrap().trim(), name);
    assert!(run_hook("exit 3", &[], LONG_ENOUGH).await.unwrap_err().contains('3'));
}

#[test]
fn a_change_in_a_watched_directory_is_noticed() {
    let top = tempfile::tempdir().unwrap();
    fs::create_dir(top.path().join("sub")).unwrap();
    let (tell, told) = mpsc::channel();
    let mut watching = watch(top.path(), Box::new(move |it| drop(tell.send(it)))).unwrap();
    // The daemon lists each directory before it adds it.
    assert!(LocalFiles::default().folder(top.path()).unwrap().list(b"sub").unwrap().is_empty());
    assert!(watching.add(b"sub"));
    fs::write(top.path().join(Path::new("sub/file")), "new").unwrap();
    let mut changes = std::iter::from_fn(|| told.recv_timeout(LONG_ENOUGH).ok());
    assert!(changes.any(|it| matches!(it, Change::At { path, .. } if path == b"sub/file")));
}
