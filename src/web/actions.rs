//! The route for what concerns the whole node: backing up, pausing, pairing, checking and hosting.
//!
//! Scripts also post `add_folder`, `list` and `restore` here.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::files;
use super::input::{PostedPath, parse_quota, path_from_key};
use super::reply::{Reply, reply};
use crate::daemon::answers::{Invited, Joined};
use crate::daemon::api::Request;
use crate::daemon::wording::{self, Tone};
use crate::daemon::{Failure, Node, confirmations};
use crate::owner::backup::{BackupOptions, FolderOptions};
use crate::owner::maintenance::CheckOptions;
use crate::owner::restore::{RestoreOptions, Sample};
use crate::store::units;

const INVITE_VALID_FOR: Duration = Duration::from_secs(7 * 86_400);
/// A drill waits this long for holders that are asleep.
const DRILL_WAIT: Duration = Duration::from_secs(30);
/// The user must type at least this many words to show that the phrase is written down.
const MIN_CONFIRMED_WORDS: usize = 3;

/// What the page can post. Quotas and local paths arrive as the user typed them.
#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    Sheet,
    ConfirmPhrase { words: Vec<(usize, String)> },
    AddFolder { path: PostedPath },
    Invite { quota: String },
    UsePublicNetwork,
    Join { code: String, quota: String },
    Pause { time: Option<String> },
    Resume,
    BackUp,
    Snapshots,
    List { snapshot: String, path: String },
    Restore { snapshot: String, folder: String, path: String, target: PostedPath },
    Cancel,
    Doctor,
    Drill,
    Check,
    History,
    StopHosting,
    ResumeHosting,
    ResetStore,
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

pub async fn act(State(context): State<Arc<Context>>, Json(action): Json<Action>) -> Reply {
    let Context { node, jobs, .. } = &*context;
    match action {
        Action::Sheet => context.forward(Request::Sheet).await,
        Action::ConfirmPhrase { words } => reply(confirm_phrase(node, &words).await?),
        Action::AddFolder { path } => {
            let options = FolderOptions { path: path.parse()?, ..Default::default() };
            context.forward(Request::FolderAdd(options)).await
        }
        Action::Invite { quota } => reply(invite(&context, &quota).await?),
        Action::UsePublicNetwork => context.forward(Request::UsePublicNetwork).await,
        Action::Join { code, quota } => reply(join(&context, code, &quota).await?),
        Action::Pause { time } => {
            let time = time.as_deref().map(units::duration).transpose().map_err(Failure::usage)?;
            context.forward(Request::Pause { time }).await
        }
        Action::Resume => context.forward(Request::Resume).await,
        Action::BackUp => {
            let request = Request::Backup(BackupOptions::default());
            reply(jobs.start(node.clone(), request, wording::backup_outcome)?)
        }
        Action::Snapshots => reply(files::snapshots(&context).await?),
        Action::List { snapshot, path } => {
            reply(files::list(&context, &snapshot, &path, false).await?)
        }
        Action::Restore { snapshot, folder, path, target } => {
            let request = Request::Restore(RestoreOptions {
                include: patterns_for(&path_from_key(&path)?),
                target: target.parse()?,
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
        Action::Doctor => context.forward(Request::Doctor).await,
        Action::Drill => {
            let passed =
                |sample: &Sample| vec![Tone::Good.text(confirmations::drill_passed(sample))];
            reply(jobs.start(node.clone(), Request::Drill { wait: DRILL_WAIT }, passed)?)
        }
        Action::Check => {
            let request = Request::Check(CheckOptions { read_data: true, repair: true });
            reply(jobs.start(node.clone(), request, |report| confirmations::checked(report, true))?)
        }
        Action::History => context.forward(Request::History).await,
        Action::StopHosting => context.forward(Request::HostingStop).await,
        Action::ResumeHosting => context.forward(Request::HostingResume).await,
        Action::ResetStore => context.forward(Request::HostingReset).await,
    }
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

async fn invite(context: &Context, quota: &str) -> Result<InviteReply, Failure> {
    let request = Request::Invite { quota: parse_quota(quota)?, valid_for: INVITE_VALID_FOR };
    let invited: Invited = context.ask(request).await?;
    let qr = qr_image(&invited.code);
    let warnings = [units::missing_unit(quota), invited.room_warning.clone()];
    let message = with_warnings(wording::invite_offer(&invited), &warnings);
    Ok(InviteReply { invited, qr, message })
}

async fn join(context: &Context, code: String, quota: &str) -> Result<JoinReply, Failure> {
    let joined: Joined = context.ask(Request::Join { code, quota: parse_quota(quota)? }).await?;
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
