//! Restoring on a machine that has nothing but the phrase.
//!
//! A holder that is silent may be slow, and may know of a newer snapshot, so it is given some
//! seconds. A whole restore into an empty place does not idle meanwhile: it starts with what the
//! others know, and takes its work back if a later record does turn up.

use std::path::Path;
use std::time::Duration;

use super::open_backup::open_remote;
use super::options::{RestoreOptions, RestoreReport};
use super::staging::{self, Staging};
use crate::owner::download::{MAX_GRACE, Patience, Reader, Remote, Start};
use crate::owner::error::{Error, Result};
use crate::owner::progress::Progress;

pub const FIRST_OF_SEVERAL: &str = "several computers have this phrase, and this is the backup of \
    the first; `p2pbackup household list` names them, and `--computer NAME` picks another";

/// An early start waits only for the holders that answer this soon.
const EARLY_GRACE: Duration = Duration::from_millis(100);

/// Nothing is written to any holder.
pub async fn from_phrase(
    reader: Reader,
    starts: &[Start],
    options: &RestoreOptions,
    warns_of_siblings: bool,
    progress: &Progress,
) -> Result<RestoreReport> {
    let staging = Staging::open(options, reader.keys.identity())?;
    let is_whole = !options.is_partial() && options.snapshot.is_none() && options.at.is_none();
    let may_start_early = is_whole && !options.dry_run && staging.is_alone();
    let rescue = Rescue {
        reader,
        starts,
        staging: &staging.path,
        options,
        patience: Patience::of(options.wait),
        warns_of_siblings,
        progress,
    };
    rescue.run(may_start_early).await.inspect_err(|_| staging.abandon())
}

struct Rescue<'a> {
    reader: Reader,
    starts: &'a [Start],
    staging: &'a Path,
    options: &'a RestoreOptions,
    patience: Patience,
    warns_of_siblings: bool,
    progress: &'a Progress,
}

impl Rescue<'_> {
    async fn run(&self, mut is_early: bool) -> Result<RestoreReport> {
        loop {
            if let Some(report) = self.attempt(is_early).await? {
                return Ok(report);
            }
            is_early = false;
        }
    }

    /// Returns `None` if it began early from an outdated record, and has left the target empty.
    async fn attempt(&self, may_start_early: bool) -> Result<Option<RestoreReport>> {
        let Self { staging, options, patience, progress, .. } = *self;
        let mut remote = Remote::new(self.reader.clone(), staging.join("spool"), progress.clone());
        if may_start_early {
            remote.grace = EARLY_GRACE;
        }
        let mut remote = remote.find_from(self.starts, options.wait).await?;
        let is_early = may_start_early && has_snapshots(&remote);
        if !is_early {
            remote.grace = MAX_GRACE;
        }
        let has_siblings = self.warns_of_siblings && remote.has_siblings().await;
        let mut backup = open_remote(remote, staging, options, patience).await?;
        if is_early {
            backup.fetcher.watch_for_later_records();
        }
        let unheard_before = backup.unheard_warning();
        let written = backup.write(staging, options, patience, progress).await;
        if is_early {
            backup.fetcher.hear_out().await;
        }
        let mut written = match written {
            Err(Error::NotInBackup(..)) if backup.fetcher.is_outdated() => return Ok(None),
            written => written?,
        };
        if backup.fetcher.is_outdated() {
            let staging = staging.to_owned();
            let take_back = move || {
                written.writer.take_back();
                staging::forget_snapshots(&staging);
            };
            backup.env.work(take_back).await;
            return Ok(None);
        }
        let has_heard_more = is_early && !backup.fetcher.has_missed_later_record();
        let unheard = if has_heard_more { backup.unheard_warning() } else { unheard_before };
        let warnings = &mut written.report.warnings;
        warnings.extend(has_siblings.then(|| FIRST_OF_SEVERAL.into()));
        warnings.extend(unheard.filter(|_| options.snapshot.is_none()));
        if options.dry_run {
            return Ok(Some(written.report));
        }
        backup.finish(staging, written).await.map(Some)
    }
}

/// If not, only a holder that has yet to answer could make a restore possible.
fn has_snapshots(remote: &Remote) -> bool {
    remote.bodies().first().is_some_and(|(_, newest)| !newest.snapshots.is_empty())
}
