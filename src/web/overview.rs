//! Arranges the node's status into the text, bars and cards that the page shows.
//!
//! Every figure and state word comes from `daemon::wording` or `words`, as it does in the terminal.

use std::collections::BTreeMap;

use serde::Serialize;

use super::job::JobStatus;
use super::matrix::Matrix;
use crate::daemon::wording::{self, Text, Tone};
use crate::owner::progress::{Outlook, Reading};
use crate::owner::status::{FolderStatus, Holding, PeerStatus, Status};
use crate::words;

/// All that the page shows about the node's state.
#[derive(Serialize)]
pub struct Overview {
    summary: Text,
    /// What the user should do next, followed by any warnings.
    advice: Vec<Text>,
    /// The progress of the page's job, while that runs.
    job_meter: Option<Meter>,
    /// The progress of a backup that the daemon has started by itself.
    backup_meter: Option<Meter>,
    sending: Option<String>,
    /// The same text with its bar, which is full only when nothing is left to send.
    sending_meter: Option<Meter>,
    matrix: Matrix,
    folders: Vec<FolderCard>,
    holders: Vec<HolderCard>,
    /// This follows the holders' cards, or stands in for them.
    holders_note: Option<String>,
    drill: Dated,
}

/// A sentence around a time, which the page writes in the browser's own zone and language.
#[derive(Serialize)]
pub struct Dated {
    pub before: String,
    pub time: Option<String>,
    pub after: String,
}

/// A progress bar. `total` is 0 while it is unknown.
#[derive(Serialize)]
pub struct Meter {
    text: String,
    /// The name of the bar, for screen readers.
    doing: String,
    done: u64,
    total: u64,
    /// This is one step of a backup. It gets no bar, which would be full with much left to send.
    is_step: bool,
}

/// A bar that shows how much of a limit is used.
#[derive(Serialize)]
struct Bar {
    text: String,
    /// How full the bar is, from 0 to 1.
    share: f64,
    tone: Tone,
}

#[derive(Serialize)]
struct FolderCard {
    name: String,
    path: String,
    state: Text,
    /// What the newest snapshot holds.
    contents: Option<Dated>,
    /// How far it is safe, while the newest snapshot is not.
    safe_up_to: Option<Dated>,
    restore_range: Option<String>,
    /// What it is protected from, if every copy is in this house. It stands in for the limits.
    in_house: Option<String>,
    holders: Vec<Text>,
    /// The risk of loss and the restore time, each against the user's limit.
    limits: Vec<Bar>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct HolderCard {
    name: String,
    state: Text,
    availability: Option<String>,
    notes: String,
    /// What we offer it, in a form that can be typed again.
    quota: String,
    space: Vec<Bar>,
    /// When it is online, for each hour from Monday 00:00 UTC. An hour that is null or missing has
    /// not been observed. A holder whose hours do not matter has no week.
    week: Option<Vec<Option<Hour>>>,
    problem: Option<String>,
}

#[derive(Serialize)]
struct Hour {
    /// The share of this hour in which the holder was online, from 0 to 1.
    share: f32,
    text: String,
}

impl Overview {
    pub fn new(
        status: &Status,
        holdings: &BTreeMap<String, Vec<Holding>>,
        backup_progress: &Reading,
        job: Option<&JobStatus>,
        to_bring_back: &[String],
    ) -> Self {
        let summary =
            if status.folders.is_empty() { "Nothing is backed up yet." } else { &status.summary };
        let running_job = job.filter(|job| job.result.is_none());
        let folder_card = |folder: &FolderStatus| {
            let holdings = holdings.get(&folder.name).map_or(&[][..], Vec::as_slice);
            FolderCard::new(folder, holdings, status.max_loss_probability)
        };
        let holders_in_use = status.peers.iter().filter(|peer| !peer.dormant);
        Self {
            summary: wording::overall_tone(status).text(summary),
            advice: advice(status, to_bring_back),
            job_meter: running_job
                .map(|job| Meter { is_step: job.is_backup, ..Meter::new(&job.progress) }),
            backup_meter: (!backup_progress.doing.is_empty())
                .then(|| Meter { is_step: true, ..Meter::new(backup_progress) }),
            sending: status.sending.as_ref().map(|sending| sending.text.clone()),
            sending_meter: status.sending.as_ref().map(|it| Meter::of_sending(it.outlook())),
            matrix: Matrix::new(status, holdings),
            folders: status.folders.iter().map(folder_card).collect(),
            holders: holders_in_use.map(|peer| HolderCard::new(peer, status.daemon)).collect(),
            holders_note: holders_note(&status.peers),
            drill: drill(status),
        }
    }
}

/// `to_bring_back` names the recovered folders for which the page is asking for a place.
fn advice(status: &Status, to_bring_back: &[String]) -> Vec<Text> {
    let mut lines = Vec::new();
    if status.folders.is_empty() {
        lines.push(Tone::Neutral.text("Next: choose a folder, with `p2pbackup folder add`."));
    }
    if !to_bring_back.is_empty() {
        let names = words::list(to_bring_back);
        lines.push(Tone::Neutral.text(format!("Next: restore {names}, under Overview.")));
    }
    for folder in status.folders.iter().filter(|folder| !to_bring_back.contains(&folder.name)) {
        if let Some(advice) = &folder.advice {
            lines.push(Tone::Neutral.text(format!("Next, for {}: {advice}.", folder.name)));
        }
    }
    lines.extend(status.warnings.iter().map(|warning| Tone::Warn.text(warning)));
    lines.extend(status.handover.iter().map(|handover| Tone::Neutral.text(&handover.text)));
    let proposals = status.place_proposals.iter();
    lines.extend(proposals.map(|proposal| Tone::Neutral.text(format!("{}.", proposal.text))));
    lines
}

fn holders_note(peers: &[PeerStatus]) -> Option<String> {
    if peers.is_empty() {
        return Some("None yet. One makes a backup restorable, and three make it safe.".into());
    }
    let dormant = peers.iter().filter(|peer| peer.dormant).count();
    (dormant > 0).then(|| wording::dormant_members(dormant))
}

fn drill(status: &Status) -> Dated {
    let time = status.drill.last_passed.clone();
    let before = match time {
        Some(_) => "A restore drill last passed on ",
        None => "No restore drill has passed yet",
    };
    let after = match &status.drill.problem {
        Some(problem) => format!(". The latest did not pass: {problem}."),
        None => ".".into(),
    };
    Dated { before: before.into(), time, after }
}

impl Meter {
    pub fn new(reading: &Reading) -> Self {
        Self {
            text: wording::progress(reading),
            doing: reading.doing.clone(),
            done: reading.done,
            total: reading.total,
            is_step: false,
        }
    }

    fn of_sending(Outlook { text, done, total }: Outlook) -> Self {
        Self { text, doing: "Sending".into(), done, total, is_step: false }
    }
}

impl Bar {
    fn new(text: String, value: f64, limit: f64, tone: Tone) -> Self {
        let share = if value > 0.0 { (value / limit).min(1.0) } else { 0.0 };
        Self { text, share, tone }
    }

    /// Makes a bar that is good within the limit, and bad beyond it.
    fn of_threshold(text: String, value: f64, limit: f64) -> Self {
        let tone = if value <= limit { Tone::Good } else { Tone::Bad };
        Self::new(text, value, limit, tone)
    }

    fn of_space(text: String, used: u64, quota: u64) -> Self {
        Self::new(text, used as f64, quota as f64, Tone::Neutral)
    }
}

impl FolderCard {
    fn new(folder: &FolderStatus, holdings: &[Holding], max_loss: f64) -> Self {
        let contents = folder.time.as_ref().map(|time| Dated {
            before: format!("{}, as of ", wording::contents(folder.files, folder.data_bytes)),
            time: Some(time.clone()),
            after: ".".into(),
        });
        let mut limits = Vec::new();
        if let (Some(loss), Some(seconds), Some(max_seconds)) =
            (folder.loss_probability, folder.restore_seconds, folder.restore_limit_seconds)
            && folder.in_house_only.is_none()
        {
            let risk = wording::risk_against_limit(loss, max_loss);
            let time = wording::restore_time_against_limit(seconds, max_seconds);
            limits.push(match &folder.recent_changes {
                Some(changes) if changes.on_track => {
                    Bar::new(format!("Latest changes: {risk}"), loss, max_loss, Tone::Neutral)
                }
                _ => Bar::of_threshold(risk, loss, max_loss),
            });
            limits.push(Bar::of_threshold(time, seconds, max_seconds));
        }
        let safe_up_to = folder.last_safe.as_ref().zip(folder.recent_changes.as_ref());
        let safe_up_to = safe_up_to.map(|(row, changes)| Dated {
            before: "Safe up to ".into(),
            time: Some(row.time.clone()),
            after: format!("; {}.", changes.progress()),
        });
        Self {
            safe_up_to,
            in_house: wording::in_house(folder),
            restore_range: wording::restore_range(folder),
            name: folder.name.clone(),
            path: folder.path.clone(),
            state: wording::folder_state(folder),
            contents,
            holders: wording::folder_holders(folder, holdings),
            limits,
            warnings: folder.warnings.clone(),
        }
    }
}

impl HolderCard {
    fn new(peer: &PeerStatus, has_daemon: bool) -> Self {
        let mut space =
            vec![Bar::of_space(wording::held_for_us(peer), peer.holds_bytes, peer.offers_bytes)];
        if peer.kind().stores_data_here() {
            let text = wording::held_by_us(peer);
            space.push(Bar::of_space(text, peer.hosted_bytes, peer.quota_bytes));
        }
        let week = (!peer.kind().is_available_on_demand())
            .then(|| peer.week.iter().map(|share| share.map(Hour::new)).collect());
        Self {
            name: peer.name.clone(),
            state: wording::holder_state(peer, has_daemon),
            availability: wording::availability(peer).map(|share| format!("{share} of the time")),
            notes: wording::holder_notes(peer),
            quota: words::size(peer.quota_bytes),
            space,
            week,
            problem: peer.problem.clone(),
        }
    }
}

impl Hour {
    fn new(share: f32) -> Self {
        Self { share, text: format!("{} online", words::percent(share.into())) }
    }
}
