//! What the page asks for, and what its buttons do.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use data_encoding::{BASE64, HEXLOWER};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Web;
use crate::daemon::{Failure, api::Request};
use crate::owner::folders::FolderOptions;
use crate::owner::progress::Progress;
use crate::owner::restore::RestoreOptions;
use crate::store::units;
use crate::sys;

const INVITE_VALID: Duration = Duration::from_secs(7 * 86_400);
/// Entries of one directory that the page is given.
const MAX_LISTED: usize = 5000;

pub struct Job {
    progress: Progress,
    note: Option<String>,
    task: tokio::task::AbortHandle,
    result: Option<Result<Value, Failure>>,
}

/// Paths inside a snapshot travel as hex, since a name need not be text.
#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    Sheet,
    ConfirmPhrase { words: Vec<(usize, String)> },
    AddFolder { path: String },
    Invite { quota: String },
    Join { code: String, quota: String },
    Pause,
    Resume,
    BackUp,
    Snapshots,
    List { snapshot: String, path: String },
    Restore { snapshot: String, folder: String, path: String, target: String },
    Cancel,
}

pub fn from_hex(path: &str) -> Result<Vec<u8>, Failure> {
    HEXLOWER.decode(path.as_bytes()).map_err(|_| Failure::usage("the path is not hex"))
}

/// The daemon's working directory means nothing to whoever types.
fn full_path(typed: &str) -> Result<PathBuf, Failure> {
    let path = sys::expand(Path::new(typed.trim()));
    path.is_absolute()
        .then(|| sys::absolute(&path))
        .ok_or_else(|| Failure::usage("give a full path, such as ~/Pictures"))?
        .map_err(Failure::from)
}

fn quota(typed: &str) -> Result<Option<u64>, Failure> {
    (!typed.trim().is_empty())
        .then(|| units::size(typed.trim()))
        .transpose()
        .map_err(Failure::usage)
}

/// A pattern for this one path. One that is not text is never taken as a glob.
fn literal(path: &[u8]) -> Vec<u8> {
    let escaped = str::from_utf8(path).map(|text| globset::escape(text).replace('\\', "\\\\"));
    let mut pattern = b"/".to_vec();
    pattern.extend(escaped.as_ref().map_or(path, |text| text.as_bytes()));
    pattern
}

fn qr_image(text: &str) -> Option<String> {
    let code = qrcode::QrCode::with_error_correction_level(text, qrcode::EcLevel::L).ok()?;
    Some(format!(
        "data:image/svg+xml;base64,{}",
        BASE64.encode(code.render::<qrcode::render::svg::Color>().build().as_bytes())
    ))
}

pub async fn state(State(web): State<Arc<Web>>) -> Json<Value> {
    let (node, status) = (&web.node, web.node.status().await);
    let job = web.job.lock().as_mut().map(|job| {
        let mut reading = job.progress.take();
        job.note = reading.notes.pop_back().or(job.note.take());
        json!({"progress": reading, "note": job.note, "result": job.result})
    });
    Json(json!({
        "status": status,
        "holdings": node.owner.holdings(),
        "progress": node.owner.progress.take(),
        "job": job,
        "phrase_confirmed": node.home.notes.get().phrase_confirmed,
    }))
}

pub async fn act(
    State(web): State<Arc<Web>>,
    Json(action): Json<Action>,
) -> Result<Json<Value>, Failure> {
    let (node, progress) = (&web.node, Progress::default());
    let ask = |request| node.handle(request, &progress);
    Ok(Json(match action {
        Action::Sheet => ask(Request::Sheet).await?,
        Action::ConfirmPhrase { words } => {
            let phrase = node.home.me.phrase.words();
            let is_right = |(place, word): &(usize, String)| {
                phrase
                    .split(' ')
                    .nth(*place)
                    .is_some_and(|right| right.eq_ignore_ascii_case(word.trim()))
            };
            if words.len() < 3 || !words.iter().all(is_right) {
                return Err(Failure::usage(
                    "those are not the words; look at them again, and correct your paper",
                ));
            }
            json!(node.home.edit_notes(|notes| notes.phrase_confirmed = true).await?)
        }
        Action::AddFolder { path } => {
            ask(Request::FolderAdd(FolderOptions { path: full_path(&path)?, ..Default::default() }))
                .await?
        }
        Action::Invite { quota: typed } => {
            let mut answer =
                ask(Request::Invite { quota: quota(&typed)?, valid_for: INVITE_VALID }).await?;
            answer["qr"] = json!(answer["code"].as_str().and_then(qr_image));
            answer
        }
        Action::Join { code, quota: typed } => {
            ask(Request::Join { code, quota: quota(&typed)? }).await?
        }
        Action::Pause => ask(Request::Pause { time: None }).await?,
        Action::Resume => ask(Request::Resume).await?,
        Action::BackUp => web.begin(Request::Backup(Default::default()))?,
        Action::Snapshots => ask(Request::Snapshots { all: false }).await?,
        Action::List { snapshot, path } => {
            let mut rows = node.owner.ls(Some(&snapshot), None, from_hex(&path)?, false).await?;
            let more = rows.split_off(rows.len().min(MAX_LISTED)).len();
            let keys: Vec<String> = rows.iter().map(|row| HEXLOWER.encode(&row.raw_path)).collect();
            json!({"rows": rows, "keys": keys, "more": more})
        }
        Action::Restore { snapshot, folder, path, target } => {
            let include = Some(from_hex(&path)?)
                .filter(|path| !path.is_empty())
                .map(|path| literal(&path))
                .into_iter()
                .collect();
            let (target, snapshot, folder) = (full_path(&target)?, Some(snapshot), Some(folder));
            web.begin(Request::Restore(RestoreOptions {
                target,
                snapshot,
                folder,
                include,
                ..Default::default()
            }))?
        }
        Action::Cancel => json!(web.job.lock().take().map(|job| job.task.abort())),
    }))
}

impl Web {
    /// Long work goes on when the page is closed.
    fn begin(self: &Arc<Self>, request: Request) -> Result<Value, Failure> {
        let mut job = self.job.lock();
        if job.as_ref().is_some_and(|job| job.result.is_none()) {
            return Err(Failure::usage(
                "a backup or restore is under way; wait for it, or stop it",
            ));
        }
        let progress = Progress::default();
        let (web, watched) = (self.clone(), progress.clone());
        let task = tokio::spawn(async move {
            let result = web.node.handle(request, &watched).await;
            web.job.lock().iter_mut().for_each(|job| job.result = Some(result.clone()));
        });
        *job = Some(Job { progress, note: None, task: task.abort_handle(), result: None });
        Ok(Value::Null)
    }
}
