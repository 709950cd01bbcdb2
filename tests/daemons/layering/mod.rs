//! Checks how `src` is arranged: what may use what, and that files stay easy to read.
//!
//! Each test lists every offender at once.

mod circles;
mod imports;
mod source;

use std::collections::BTreeSet;

use imports::imports;
use source::SourceFile;

/// The layers of `src`. Each may use only those before it.
const LAYERS: [&str; 13] = [
    "format", "policy", "words", "sys", "store", "net", "holder", "owner", "sim", "daemon",
    "mount", "web", "cli",
];

/// The layers that compute only: they do no I/O and read no clock.
const PURE_LAYERS: [&str; 2] = ["format", "policy"];

/// Libraries that are used in one layer only, each after the name of that layer.
const CONFINED_LIBRARIES: [(&str, &str); 2] = [("store", "sled::"), ("net", "libp2p::swarm")];

/// The parts of `src/owner`. Each may use only those before it.
const OWNER_PARTS: [&str; 19] = [
    "filter",
    "error",
    "progress",
    "task",
    "search",
    "ledger",
    "local",
    "download",
    "state",
    "load",
    "status",
    "membership",
    "sync",
    "upload",
    "restore",
    "backup",
    "maintenance",
    "guardian",
    "mod",
];

/// A path that contains one of these is specific to an operating system.
const OS_APIS: [&str; 10] = [
    "std::os::",
    "rustix::",
    "libc::",
    "fuser::",
    "tokio::signal",
    "net::unix::",
    "UnixDatagram",
    "UnixListener",
    "UnixSocket",
    "UnixStream",
];

/// The golden values are long strings that must never be edited.
const EXEMPT_FROM_STYLE: &str = "src/format/golden.rs";

#[track_caller]
fn assert_none(offenders: impl IntoIterator<Item = String>) {
    let offenders: Vec<String> = offenders.into_iter().collect();
    assert!(offenders.is_empty(), "{} offenders:\n{}\n", offenders.len(), offenders.join("\n"));
}

/// Lists the imports by which a part of `folder` uses one that comes after it in `order`.
fn upward_imports(files: &[SourceFile], folder: &str, order: &[&str]) -> Vec<String> {
    let height = |file: &SourceFile| {
        let part = file.part_of(folder)?;
        order.iter().position(|name| *name == part)
    };
    let mut offenders = BTreeSet::new();
    for import in imports(files) {
        if let (Some(from), Some(to)) = (height(import.from), height(import.to))
            && from < to
        {
            offenders.insert(format!("{} uses {}", import.from.path, import.to.path));
        }
    }
    offenders.into_iter().collect()
}

/// The text that must not appear in the layer at `height`, not even in a comment.
fn forbidden_in_layer(height: usize) -> Vec<String> {
    let layer = LAYERS[height];
    let mut forbidden: Vec<String> =
        LAYERS[height + 1..].iter().map(|above| format!("crate::{above}")).collect();
    for (home, library) in CONFINED_LIBRARIES {
        if home != layer {
            forbidden.push(library.into());
        }
    }
    if PURE_LAYERS.contains(&layer) {
        forbidden.extend(["tokio", "std::fs", "std::net", "::now()"].map(String::from));
    }
    forbidden
}

#[test]
fn layers_use_only_what_is_below_them() {
    let files = source::read_all();
    let mut offenders = upward_imports(&files, "src", &LAYERS);
    let mut checked = 0;
    for (height, layer) in LAYERS.into_iter().enumerate() {
        let forbidden = forbidden_in_layer(height);
        for file in files.iter().filter(|file| file.part_of("src") == Some(layer)) {
            for word in forbidden.iter().filter(|word| file.text.contains(*word)) {
                offenders.push(format!("{} contains `{word}`", file.path));
            }
            checked += 1;
        }
    }
    assert_none(offenders);
    assert!(checked > 50);
}

#[test]
fn no_folder_has_an_import_circle() {
    assert_none(circles::find(&source::read_all()));
}

#[test]
fn parts_of_the_owner_use_only_those_before_them() {
    let files = source::read_all();
    let mut offenders = upward_imports(&files, "src/owner", &OWNER_PARTS);
    for file in &files {
        if file.part_of("src/owner").is_some_and(|part| !OWNER_PARTS.contains(&part)) {
            offenders.push(format!("{} is in none of the listed parts", file.path));
        }
    }
    assert_none(offenders);
}

#[test]
fn the_owner_has_methods_in_one_file_only() {
    let has_owner_methods = |file: &SourceFile| {
        // The simulator has an `Owner` of its own.
        let is_other_owner = file.part_of("src") == Some("sim");
        let prefixes = ["", "super::", "super::super::", "crate::owner::"];
        !is_other_owner && prefixes.iter().any(|path| file.has_code(&format!("impl {path}Owner")))
    };
    let files = source::read_all().into_iter().filter(|file| file.path != "src/owner/mod.rs");
    assert_none(files.filter(has_owner_methods).map(|file| file.path));
}

#[test]
fn only_sys_and_mount_depend_on_the_operating_system() {
    let mut offenders = BTreeSet::new();
    for file in source::read_all() {
        if matches!(file.part_of("src"), Some("sys" | "mount" | "cluster_test")) {
            continue;
        }
        for path in imports::paths_in(&file) {
            if OS_APIS.iter().any(|api| path.contains(api)) {
                offenders.insert(format!("{} uses {path}", file.path));
            }
        }
    }
    assert_none(offenders);
}

#[test]
fn lines_fit_in_100_columns() {
    let mut offenders = Vec::new();
    for file in source::read_all().iter().filter(|file| file.path != EXEMPT_FROM_STYLE) {
        for (number, line) in (1..).zip(file.text.lines()) {
            if line.chars().count() > 100 {
                offenders.push(format!("{}:{number}", file.path));
            }
        }
    }
    assert_none(offenders);
}

#[test]
fn every_file_opens_by_saying_its_job() {
    let files = source::read_all().into_iter().filter(|file| file.path != EXEMPT_FROM_STYLE);
    assert_none(files.filter(|file| !file.text.starts_with("//!")).map(|file| file.path));
}

/// What differs between friends and disks is asked of `HolderKind`, so that it is in one place.
#[test]
fn nothing_tests_for_a_disk_directly() {
    let tests_for_disk =
        |file: &SourceFile| file.has_code(".disk.is_some()") || file.has_code(".disk.is_none()");
    assert_none(source::read_all().into_iter().filter(tests_for_disk).map(|file| file.path));
}

/// That file takes only a deletion plan, so no fragment goes without the deletion rules.
#[test]
fn one_file_sends_deletions_to_holders() {
    let deletes = |file: &SourceFile| {
        let is_asking_side = ["src/owner/", "src/daemon/", "src/cli/", "src/web/", "src/mount/"]
            .iter()
            .any(|folder| file.path.starts_with(folder));
        let calls = ["link.delete(", "Link::delete", "Ask::Delete", ".erase("];
        is_asking_side && calls.iter().any(|call| file.has_code(call))
    };
    let files = source::read_all().into_iter().filter(deletes).map(|file| file.path);
    assert_eq!(files.collect::<Vec<_>>(), ["src/owner/sync/delete.rs"]);
}
