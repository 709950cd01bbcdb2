//! Making folders, and describing them without the help of the code under test.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

pub type Description = BTreeMap<PathBuf, String>;

pub fn random(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub fn write(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

pub fn chmod(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

pub fn set_time(path: impl AsRef<Path>, seconds: i64, nanos: i64) {
    let time = rustix::fs::Timespec { tv_sec: seconds, tv_nsec: nanos };
    let times = rustix::fs::Timestamps { last_access: time, last_modification: time };
    rustix::fs::utimensat(
        rustix::fs::CWD,
        path.as_ref(),
        &times,
        rustix::fs::AtFlags::SYMLINK_NOFOLLOW,
    )
    .unwrap();
}

/// `count` random files of `length` bytes.
pub fn fill(root: &Path, seed: u64, count: u64, length: usize) {
    (0..count).for_each(|number| {
        write(root.join(format!("{seed}-{number:03}.bin")), random(seed << 32 | number, length))
    });
}

/// A little of everything that a home has.
pub fn sample(root: &Path) {
    fill(&root.join("photos/2024"), 1, 3, 700_000);
    write(root.join("letters/dear diary.txt"), "Nobody may read this sentence. ".repeat(500));
    write(root.join("letters/empty"), "");
    write(root.join("run.sh"), "#!/bin/sh\n");
    chmod(root.join("run.sh"), 0o751);
    set_time(root.join("run.sh"), 1_000_000_000, 123_456_789);
    fs::create_dir(root.join("nothing")).unwrap();
    symlink("photos/2024", root.join("latest")).unwrap();
}

/// Every regular file, as far as can be seen of a tree that may be changing.
pub fn files(root: &Path) -> Vec<PathBuf> {
    let entries = root.read_dir().into_iter().flatten().flatten();
    let mut all: Vec<PathBuf> = entries
        .flat_map(|entry| {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                files(&entry.path())
            } else {
                vec![entry.path()]
            }
        })
        .collect();
    all.sort();
    all
}

fn attributes(path: &Path) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut names = vec![0; 65_536];
    let length = rustix::fs::llistxattr(path, &mut names).unwrap_or(0);
    let value = |name: &[u8]| {
        let mut value = vec![0; 65_536];
        let length = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (name.to_vec(), value[..length].to_vec())
    };
    let mut all: Vec<_> = names[..length]
        .split(|byte| *byte == 0)
        .filter(|name| !name.is_empty())
        .map(value)
        .collect();
    all.sort();
    all
}

/// All that `rsync -aHAX` would keep of each entry.
pub fn describe(root: &Path) -> Description {
    let (mut all, mut first_names, mut todo) =
        (Description::new(), BTreeMap::new(), vec![root.to_owned()]);
    while let Some(path) = todo.pop() {
        let (meta, name) =
            (path.symlink_metadata().unwrap(), path.strip_prefix(root).unwrap().to_owned());
        let contents = if meta.is_dir() {
            let mut children: Vec<PathBuf> =
                path.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
            children.sort();
            todo.extend(children);
            String::new()
        } else if meta.is_file() {
            blake3::hash(&fs::read(&path).unwrap()).to_string()
        } else {
            format!("{:?} {}", path.read_link().ok(), meta.rdev())
        };
        let first_name =
            first_names.entry((meta.dev(), meta.ino())).or_insert_with(|| name.clone());
        let (mode, user, group, seconds, nanos) =
            (meta.mode(), meta.uid(), meta.gid(), meta.mtime(), meta.mtime_nsec());
        let description = format!(
            "{mode:o} {user}:{group} {seconds}.{nanos:09} {contents} {first_name:?} {:?}",
            attributes(&path)
        );
        all.insert(name, description);
    }
    all
}

#[track_caller]
pub fn assert_same(found: &Description, expected: &Description) {
    for path in found.keys().chain(expected.keys()) {
        assert_eq!(found.get(path), expected.get(path), "at {path:?}");
    }
}

/// Asserts that each file under `restored` is the one under `original`, and counts them.
#[track_caller]
pub fn count_exact(restored: &Path, original: &Path) -> usize {
    let visible = |path: &PathBuf| !path.to_string_lossy().contains("/.p2pbackup-");
    let check = |path: &PathBuf| {
        assert!(
            fs::read(path).unwrap()
                == fs::read(original.join(path.strip_prefix(restored).unwrap())).unwrap(),
            "{path:?} differs"
        )
    };
    files(restored).into_iter().filter(visible).inspect(check).count()
}

/// Flips a bit in the middle of a file.
pub fn corrupt(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let place = bytes.len() * 3 / 4;
    bytes[place] ^= 1;
    fs::write(path, bytes).unwrap();
}
