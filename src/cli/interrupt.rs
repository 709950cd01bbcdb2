//! Says, after Ctrl-C, what has stopped and what goes on in the daemon.

use std::time::Duration;

use crate::daemon::api::Request;
use crate::daemon::control;
use crate::owner::status::Status;
use crate::store::disk::OsDisk;
use crate::store::home::Paths;
use crate::store::settings::Settings;

const ANSWER_TIME: Duration = Duration::from_secs(2);

/// The commands that take long enough for someone to give up on them.
#[derive(Clone, Copy)]
pub enum LongWork {
    Backup,
    Restore,
    /// The restores that follow `recover`.
    Recovery,
    StoreMove,
    Upkeep,
}

impl LongWork {
    pub fn of(request: &Request) -> Option<Self> {
        Some(match request {
            Request::Backup(_) => Self::Backup,
            Request::Restore(_) | Request::RestorePaths(_) => Self::Restore,
            Request::AwaitRestores => Self::Recovery,
            Request::HostingMove { .. } => Self::StoreMove,
            Request::Check(_) | Request::Prune(_) | Request::Expunge(_) => Self::Upkeep,
            Request::Forget { .. } | Request::Undelete { .. } => Self::Upkeep,
            _ => return None,
        })
    }

    pub async fn aftermath(self, paths: &Paths) -> String {
        let asked = tokio::time::timeout(ANSWER_TIME, running_daemon(paths)).await;
        let daemon = asked.ok().flatten();
        let text = match (self, daemon) {
            (Self::Backup, Some(status)) => return after_backup(paths, &status),
            (Self::Backup, None) => {
                "Stopped. No daemon is running, so nothing more is sent. What has been sent is \
                 kept, and the next backup goes on from there."
            }
            (Self::Restore, _) => {
                "The restore has stopped, and does not go on in the background. The same command \
                 goes on from where it was."
            }
            (Self::Recovery, Some(_)) => {
                "The daemon goes on restoring. `p2pbackup status` shows how far it is."
            }
            (Self::Recovery, None) => {
                "Stopped. `p2pbackup recover` goes on restoring, and so does a daemon."
            }
            (Self::StoreMove, Some(_)) => "The daemon goes on moving the store.",
            (Self::Upkeep, Some(_)) => {
                "Stopped. The daemon still repairs what was found, and frees the room of what was \
                 dropped. Run the command again for the rest."
            }
            (Self::StoreMove | Self::Upkeep, None) => {
                "Stopped, and no daemon is running. Run the command again for the rest."
            }
        };
        text.into()
    }
}

/// The daemon's status, if one is running in this home.
pub async fn running_daemon(paths: &Paths) -> Option<Status> {
    let answer = control::ask(paths, &Request::Status, &mut |_| {}).await?.ok()?;
    serde_json::from_value::<Status>(answer).ok().filter(|status| status.daemon)
}

fn after_backup(paths: &Paths, status: &Status) -> String {
    let settings = Settings::load(&OsDisk, &paths.config).unwrap_or_default();
    let unread = match settings.interval {
        Some(_) => "at its next backup",
        None => "when you run `p2pbackup backup` again",
    };
    let left = status.sending.as_ref().map(|it| format!("\n{}", it.text)).unwrap_or_default();
    format!(
        "The daemon goes on sending what has been read, and reads any other files {unread}. \
         `p2pbackup status` shows how far it is, and `p2pbackup pause` stops it.{left}"
    )
}
