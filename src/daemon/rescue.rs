//! Reads a backup with only its phrase. It needs no home, and writes nothing to any holder.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Failure, control};
use crate::format::household::Computer;
use crate::net::StockNodes;
use crate::net::handle::{Net, Options};
use crate::owner::download::{Reader, Remote, Start};
use crate::owner::progress::{Progress, Reading};
use crate::owner::restore::{self, RestoreOptions, RestoreReport, SnapshotReader};
use crate::store::env::Env;
use crate::store::home::{Me, Paths};
use crate::store::settings::Settings;
use crate::sys;

/// All that it takes to find a backup without a home.
pub struct Clues {
    pub computer: Computer,
    /// Nobody has said which of the phrase's computers is meant, so it is the first.
    pub is_assumed: bool,
    pub starts: Vec<Start>,
    /// The user has asked for the public network, whatever the settings say.
    pub is_public: bool,
}

/// Starts a network client that can read the backup. It has a peer id of its own, so that it does
/// not disturb the connections of a live machine with the same identity.
pub async fn start_reader(paths: &Paths, clues: &Clues) -> Result<Reader, Failure> {
    let env = Env::real();
    let me = Me::new(String::new(), clues.computer.clone(), env.random(), 0, 0)?;
    // A restore must work whatever state the home is in.
    let mut settings = Settings::load(&*env.disk, &paths.config).unwrap_or_default();
    settings.public |= clues.is_public;
    let options = Options { stock: StockNodes::of(&settings), ..Options::default() };
    let (net, _) = Net::start(me.keypair, options).await?;
    sys::raise_file_limit();
    Ok(Reader::new(env, me.keys, Arc::new(net), me.installation))
}

/// Opens the snapshots for reading without a home. Working files go into `scratch`.
pub async fn open_snapshots(
    paths: &Paths,
    clues: &Clues,
    scratch: &Path,
    wait: Duration,
    show: impl FnMut(Reading),
) -> Result<SnapshotReader, Failure> {
    let reader = start_reader(paths, clues).await?;
    let spool = scratch.join("spool");
    let progress = Progress::default();
    let opening = async {
        let remote =
            Remote::find(reader, &clues.starts, spool, Some(wait), progress.clone()).await?;
        if clues.is_assumed && remote.has_siblings().await {
            progress.note(format!("Note: {}.", restore::FIRST_OF_SEVERAL));
        }
        SnapshotReader::from_holders(remote, scratch, wait).await
    };
    Ok(control::with_progress(&progress, opening, show).await?)
}

/// Restores files without a home.
pub async fn restore(
    paths: &Paths,
    clues: &Clues,
    options: &RestoreOptions,
    show: impl FnMut(Reading),
) -> Result<RestoreReport, Failure> {
    let reader = start_reader(paths, clues).await?;
    let progress = Progress::default();
    let restoring =
        restore::from_phrase(reader, &clues.starts, options, clues.is_assumed, &progress);
    Ok(control::with_progress(&progress, restoring, show).await?)
}
