//! The `mount` command.

use std::path::Path;
use std::time::Duration;

use super::args::Rescue;
use super::exit::{Exit, Outcome};
use super::output::{self, note};
use super::recovery::Origin;
use super::session::Session;
use crate::daemon::answers::Location;
use crate::daemon::{Failure, FailureKind};
use crate::format::escape::shown_path;
use crate::sys;

pub async fn mount(session: &Session, dir: &Path, rescue: &Rescue) -> Outcome {
    let origin = Origin::of(session, rescue, Some(Duration::ZERO)).await?;
    let (_scratch, snapshots) = origin.open(session, Duration::ZERO).await?;
    if snapshots.snapshots().is_empty() {
        let message = "there is no snapshot to mount; run `p2pbackup backup`";
        return Err(Failure::of(FailureKind::NotFound, message));
    }
    let dir = sys::absolute(dir)?;
    let stop =
        futures::future::select(Box::pin(sys::stop_signal()?), Box::pin(sys::hangup_signal()?));
    let shown = shown_path(&dir);
    let announce = || {
        if session.json {
            output::json(&Location { path: shown.clone() });
        } else {
            note(&format!("Your snapshots are at {shown}. Ctrl-C unmounts them."));
        }
    };
    let serving = async {
        sys::detach_if_dead(&dir);
        std::fs::create_dir_all(&dir)?;
        crate::mount::serve(snapshots, &dir, announce, stop).await
    };
    serving.await.map_err(|error| {
        let next = "check that fuse3 is installed, or use `p2pbackup restore`";
        let message = format!("cannot mount at {shown}: {error}; {next}");
        Failure::of(FailureKind::of_io(&error), message)
    })?;
    Ok(Exit::Done)
}
