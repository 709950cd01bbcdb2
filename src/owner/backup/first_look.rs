//! A quick look into a folder that has just been added or changed, so that the user hears at once
//! of what would otherwise show only after its backup.

use std::ops::ControlFlow;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::scan::{Found, LinkCount, Survey};
use super::scan_setup::open_folder;
use crate::format::tree::{Entry, EntryKind};
use crate::owner::error::Result;
use crate::owner::filter::Ignores;
use crate::store::folders::Folder;
use crate::store::home::Home;
use crate::sys;

/// Of a folder that takes longer than this to look through, nothing is said.
const TIME_LIMIT: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FirstLook {
    pub unmatched_patterns: Vec<String>,
    pub warnings: Vec<String>,
}

/// Blocks on the disk.
pub fn first_look(home: &Home, folder: &Folder) -> Result<FirstLook> {
    let began = Instant::now();
    let (source, rules) = open_folder(home, folder)?;
    let mut links = LinkCount::new(&sys::path_bytes(&folder.path), source.real_path());
    let survey = Survey { rules: &rules, source: &*source };
    survey.knock_at_shares();
    let outcome = survey.run(b"", &Ignores::default(), |path, found| {
        if let Found::Other(stat) = found {
            let mut entry = Entry { size: stat.size, ..stat.entry.clone() };
            if entry.kind() != EntryKind::Symlink || source.describe(path, &mut entry).is_ok() {
                links.add(path, &entry);
            }
        }
        in_time(began)
    });
    if outcome.is_break() {
        return Ok(FirstLook::default());
    }
    let warnings = links.warning(folder).into_iter().collect();
    Ok(FirstLook { unmatched_patterns: rules.excludes.unmatched(), warnings })
}

/// The size of the files that a backup of this folder would take. The flag is false if the time
/// was too short to count them all. Blocks on the disk.
pub fn measure(home: &Home, folder: &Folder) -> Result<(u64, bool)> {
    let began = Instant::now();
    let (source, rules) = open_folder(home, folder)?;
    let mut bytes = 0;
    let outcome =
        Survey { rules: &rules, source: &*source }.run(b"", &Ignores::default(), |_, found| {
            if let Found::Other(stat) = found
                && stat.entry.is_file()
            {
                bytes += stat.size;
            }
            in_time(began)
        });
    Ok((bytes, outcome.is_continue()))
}

fn in_time(began: Instant) -> ControlFlow<()> {
    if began.elapsed() < TIME_LIMIT { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
}

/// Whether the next backup would take this path in. Blocks on the disk.
pub fn would_include(home: &Home, folder: &Folder, path: &[u8]) -> bool {
    let opened = open_folder(home, folder);
    opened.is_ok_and(|(source, rules)| Survey { rules: &rules, source: &*source }.includes(path))
}
