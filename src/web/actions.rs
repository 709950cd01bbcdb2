//! Carries out what the page's buttons and forms ask for.
//!
//! A path inside a snapshot travels as hex, which the page calls its key, because a file's name
//! need not be valid text.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use data_encoding::{BASE64, HEXLOWER};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::overview::Dated;
use super::reply::{Reply, reply};
use crate::daemon::answers::{Invited, Joined};
use crate::daemon::api::Request;
use crate::daemon::{Failure, Node, wording};
use crate::owner::backup::BackupOptions;
use crate::owner::backup::FolderOptions;
use crate::owner::progress::Progress;
use crate::owner::restore::EntryRow;
use crate::owner::restore::RestoreOptions;
use crate::owner::restore::SnapshotName;
use crate::owner::status::SnapshotRow;
use crate::store::units;
use crate::{sys, words};

const INVITE_VALID_FOR: Duration = Duration::from_secs(7 * 86_400);
/// The page is given at most this many entries of one directory.
const MAX_LISTED: usize = 5000;
/// The user must type at least this many words to show that the phrase is written down.
const MIN_CONFIRMED_WORDS: usize = 3;

/// What the page can post. Quotas and local paths arrive as the user typed them.
#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    Sheet,
    ConfirmPhrase { words: Vec<(usize, String)> },
    AddFolder { path: String },
    Invite { quota: String },
    UsePublicNetwork,
    Join { code: String, quota: String },
    Pause,
    Resume,
    BackUp,
    Snapshots,
    List { snapshot: String, path: String },
    Restore { snapshot: String, folder: String, path: String, target: String },
    Cancel,
}

#[derive(Serialize)]
struct InviteReply {
    #[serde(flatten)]
    invited: Invited,
    /// The code as an image in a `data:` URL, unless it is too long for a QR code.
    qr: Option<String>,
    message: String,
}

#[derive(Serialize)]
struct JoinReply {
    #[serde(flatten)]
    joined: Joined,
    message: String,
}

/// A snapshot in the page's menu.
#[derive(Serialize)]
struct SnapshotChoice {
    #[serde(flatten)]
    row: SnapshotRow,
    label: Dated,
}

/// One directory of a snapshot.
#[derive(Serialize)]
struct Listing {
    rows: Vec<EntryRow>,
    /// For each row, its path as hex.
    keys: Vec<String>,
    /// For each row, its size if it is a file, or else its type.
    details: Vec<String>,
    /// How many entries were left out.
    more: usize,
    /// Says so, if any were left out.
    more_note: Option<String>,
}

pub async fn act(State(context): State<Arc<Context>>, Json(action): Json<Action>) -> Reply {
    let Context { node, jobs, .. } = &*context;
    match action {
        Action::Sheet => forward(node, Request::Sheet).await,
        Action::ConfirmPhrase { words } => reply(confirm_phrase(node, &words).await?),
        Action::AddFolder { path } => {
            let options = FolderOptions { path: parse_full_path(&path)?, ..Default::default() };
            forward(node, Request::FolderAdd(options)).await
        }
        Action::Invite { quota } => reply(invite(node, &quota).await?),
        Action::UsePublicNetwork => forward(node, Request::UsePublicNetwork).await,
        Action::Join { code, quota } => reply(join(node, code, &quota).await?),
        Action::Pause => forward(node, Request::Pause { time: None }).await,
        Action::Resume => forward(node, Request::Resume).await,
        Action::BackUp => {
            let request = Request::Backup(BackupOptions::default());
            reply(jobs.start(node.clone(), request, wording::backup_outcome)?)
        }
        Action::Snapshots => reply(snapshots(node).await?),
        Action::List { snapshot, path } => reply(list(node, &snapshot, &path).await?),
        Action::Restore { snapshot, folder, path, target } => {
            let request = Request::Restore(RestoreOptions {
                include: patterns_for(&path_from_key(&path)?),
                target: parse_full_path(&target)?,
                snapshot: Some(snapshot),
                folder: Some(folder),
                ..Default::default()
            });
            reply(jobs.start(node.clone(), request, wording::restore_outcome)?)
        }
        Action::Cancel => {
            jobs.cancel();
            reply(())
        }
    }
}

/// Has the node carry out the request, and replies with its answer unchanged.
async fn forward(node: &Arc<Node>, request: Request) -> Reply {
    Ok(Json(node.handle(request, &Progress::default()).await?))
}

async fn ask_for<T: DeserializeOwned>(node: &Arc<Node>, request: Request) -> Result<T, Failure> {
    Ok(serde_json::from_value(node.handle(request, &Progress::default()).await?)?)
}

/// Each of `typed` is a word's position in the phrase, counted from 0, and what the user typed.
async fn confirm_phrase(node: &Node, typed: &[(usize, String)]) -> Result<(), Failure> {
    let phrase = node.home.me.phrase.words();
    let is_right = |(position, word): &(usize, String)| {
        phrase
            .split(' ')
            .nth(*position)
            .is_some_and(|right| right.eq_ignore_ascii_case(word.trim()))
    };
    if typed.len() < MIN_CONFIRMED_WORDS || !typed.iter().all(is_right) {
        return Err(Failure::usage(
            "those are not the words; look at them again, and correct your paper",
        ));
    }
    Ok(node.home.edit_notes(|notes| notes.phrase_confirmed = true).await?)
}

async fn invite(node: &Arc<Node>, quota: &str) -> Result<InviteReply, Failure> {
    let request = Request::Invite { quota: parse_quota(quota)?, valid_for: INVITE_VALID_FOR };
    let invited: Invited = ask_for(node, request).await?;
    let qr = qr_image(&invited.code);
    let warnings = [units::missing_unit(quota), invited.room_warning.clone()];
    let message = with_warnings(wording::invite_offer(&invited), &warnings);
    Ok(InviteReply { invited, qr, message })
}

async fn join(node: &Arc<Node>, code: String, quota: &str) -> Result<JoinReply, Failure> {
    let joined: Joined = ask_for(node, Request::Join { code, quota: parse_quota(quota)? }).await?;
    let warnings =
        [joined.warning.clone(), units::missing_unit(quota), joined.room_warning.clone()];
    let message = with_warnings(wording::joined(&joined), &warnings);
    Ok(JoinReply { joined, message })
}

fn with_warnings(mut message: String, warnings: &[Option<String>]) -> String {
    for warning in warnings.iter().flatten() {
        message += &format!(" But {warning}.");
    }
    message
}

async fn snapshots(node: &Arc<Node>) -> Result<Vec<SnapshotChoice>, Failure> {
    let rows: Vec<SnapshotRow> = ask_for(node, Request::Snapshots { all: false }).await?;
    let choice = |row: SnapshotRow| {
        let label = Dated {
            before: format!("{}, ", row.folder),
            time: Some(row.time.clone()),
            after: wording::snapshot_marks(&row),
        };
        SnapshotChoice { row, label }
    };
    Ok(rows.into_iter().map(choice).collect())
}

/// This asks the owner directly, because the answer to a request lacks the paths as bytes.
async fn list(node: &Node, snapshot: &str, key: &str) -> Result<Listing, Failure> {
    let name = SnapshotName { typed: Some(snapshot.into()), ..SnapshotName::default() };
    let mut rows = node.owner.browser.ls(&name, path_from_key(key)?, false).await?;
    let more = rows.len().saturating_sub(MAX_LISTED);
    rows.truncate(MAX_LISTED);
    let keys = rows.iter().map(|row| HEXLOWER.encode(&row.raw_path)).collect();
    let detail =
        |row: &EntryRow| if row.kind == "file" { words::size(row.size) } else { row.kind.clone() };
    let details = rows.iter().map(detail).collect();
    let more_note = (more > 0).then(|| format!("And {more} more, which a restore includes."));
    Ok(Listing { rows, keys, details, more, more_note })
}

/// Decodes a path inside a snapshot.
pub fn path_from_key(key: &str) -> Result<Vec<u8>, Failure> {
    HEXLOWER.decode(key.as_bytes()).map_err(|_| Failure::usage("the path is not hex"))
}

/// A relative path is refused, because the user does not know the daemon's working directory.
fn parse_full_path(typed: &str) -> Result<PathBuf, Failure> {
    let path = sys::expand(Path::new(typed.trim()));
    if !path.is_absolute() {
        return Err(Failure::usage("give a full path, such as ~/Pictures"));
    }
    Ok(sys::absolute(&path)?)
}

/// An empty field means the default quota.
fn parse_quota(typed: &str) -> Result<Option<u64>, Failure> {
    match typed.trim() {
        "" => Ok(None),
        size => units::size(size).map(Some).map_err(Failure::usage),
    }
}

/// Makes the `include` patterns that match only this path. The top of a snapshot needs none.
fn patterns_for(path: &[u8]) -> Vec<Vec<u8>> {
    if path.is_empty() {
        return Vec::new();
    }
    let mut pattern = b"/".to_vec();
    match str::from_utf8(path) {
        Ok(text) => pattern.extend(globset::escape(text).replace('\\', "\\\\").as_bytes()),
        // A pattern that is not valid text is never read as a glob, so it needs no escaping.
        Err(_) => pattern.extend(path),
    }
    vec![pattern]
}

fn qr_image(text: &str) -> Option<String> {
    let code = qrcode::QrCode::with_error_correction_level(text, qrcode::EcLevel::L).ok()?;
    let svg = code.render::<qrcode::render::svg::Color>().build();
    Some(format!("data:image/svg+xml;base64,{}", BASE64.encode(svg.as_bytes())))
}
