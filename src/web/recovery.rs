//! The first start and the day after a crash, as the page sees and drives them.
//!
//! The daemon does the work and writes down how far it is, so the page may be closed at any step.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::context::Context;
use super::input::{Place, PostedPath};
use super::overview::{Dated, Meter};
use super::reply::{Reply, reply};
use crate::daemon::answers::{Homecoming, WaitingFolder};
use crate::daemon::api::{Placement, Request};
use crate::daemon::recovery_state::Search;
use crate::daemon::wording::{self, Text, Tone};
use crate::daemon::{Failure, Node};
use crate::format::escape::shown_path;
use crate::format::phrase::Phrase;
use crate::owner;
use crate::owner::download::{FoundComputer, Household, Start};
use crate::owner::status::Status;
use crate::words::list;

#[derive(Deserialize)]
#[serde(tag = "do", rename_all = "snake_case")]
pub enum Action {
    /// Answers the first start's question with "new".
    StartNew,
    Search {
        phrase: Zeroizing<String>,
        from: PostedPath,
        is_addition: bool,
    },
    AddContact {
        from: PostedPath,
    },
    /// Ends the search, and forgets the phrase.
    StartAgain,
    Replace {
        number: u8,
    },
    Join {
        name: String,
    },
    Restore {
        folders: Vec<PostedPlacement>,
    },
    Stop,
}

#[derive(Deserialize)]
pub struct PostedPlacement {
    name: String,
    place: PostedPath,
    #[serde(default)]
    keep_replaced: bool,
}

pub async fn act(State(context): State<Arc<Context>>, Json(action): Json<Action>) -> Reply {
    let node = &context.node;
    match action {
        Action::StartNew => node.home.edit_notes(|notes| notes.is_new_backup = true).await?,
        Action::Search { phrase, from, is_addition } => {
            let phrase = Phrase::parse(&phrase)?.words();
            node.start_search(Search { phrase, starts: vec![start(&from)?], is_addition }).await?;
        }
        Action::AddContact { from } => node.add_to_search(start(&from)?).await?,
        Action::StartAgain => node.set_search(None).await?,
        Action::Replace { number } => node.replace_computer(number).await?,
        Action::Join { name } => node.join_household(name).await?,
        Action::Restore { folders } => {
            let placement = |PostedPlacement { name, place, keep_replaced }| {
                Ok::<_, Failure>(Placement { name, place: place.parse()?, keep_replaced })
            };
            let placements = folders.into_iter().map(placement).collect::<Result<_, _>>()?;
            return context.forward(Request::RestoreFolders(placements)).await;
        }
        Action::Stop => node.stop_restores().await?,
    }
    reply(())
}

/// Reads a friend's contact, or the path of a disk.
fn start(from: &PostedPath) -> Result<Start, Failure> {
    match from {
        PostedPath::Typed(typed) => Ok(Start::parse(typed.as_ref())?),
        picked => Ok(Start::Disk(picked.parse()?)),
    }
}

/// The part of the page's state that is about this.
#[derive(Serialize)]
pub struct Recovery {
    /// This identity has stored nothing, so a recovered one may take its place.
    is_unused: bool,
    /// Nobody has said yet whether this is a new backup.
    is_undecided: bool,
    /// What would become of the folders that have been chosen here.
    dropped_folders: Option<String>,
    /// The same for its friends and disks.
    dropped_friends: Option<String>,
    search: Option<SearchCard>,
    /// The recovered folders that are not back yet.
    waiting: Vec<WaitingCard>,
    /// How the restores of the others have ended.
    restored: Vec<Text>,
    meter: Option<Meter>,
    /// Whom a restore waits for, or why there may be newer snapshots.
    notes: Vec<String>,
}

#[derive(Serialize)]
struct SearchCard {
    is_addition: bool,
    /// What has come of each contact, until something is found.
    contacts: Vec<Text>,
    computers: Vec<ComputerCard>,
    /// Names the computers that are known of, but have not been reached.
    out_of_reach: Option<String>,
}

#[derive(Serialize)]
struct ComputerCard {
    number: u8,
    name: String,
    folders: String,
}

#[derive(Serialize)]
struct WaitingCard {
    name: String,
    contents: Dated,
    place: Place,
    warning: Option<String>,
    is_pending: bool,
    outcome: Vec<Text>,
}

impl Recovery {
    /// The names of the recovered folders that wait for the user to start their restore.
    pub fn unplaced(&self) -> Vec<String> {
        self.waiting.iter().filter(|it| !it.is_pending).map(|it| it.name.clone()).collect()
    }

    pub async fn of(node: &Node, status: &Status) -> Self {
        let notes = node.home.notes.get();
        let unused = node.check_unused().await.ok();
        let search = node.recovery.search.borrow().clone();
        let found = node.recovery.found.lock().clone().unwrap_or_default();
        let Homecoming { is_live, waiting, restored, progress, doubt } =
            node.homecoming(status).await;
        let waits = progress.iter().flat_map(|reading| reading.notes.clone());
        Self {
            is_unused: unused.is_some(),
            is_undecided: unused.is_some() && !notes.is_new_backup && !notes.phrase_confirmed,
            dropped_friends: unused.as_ref().and_then(|unused| unused.dropped_friends_note()),
            dropped_folders: unused.and_then(|unused| unused.dropped_folders_note()),
            search: search.map(|search| SearchCard::new(&search, &found)),
            waiting: waiting.into_iter().filter(|_| is_live).map(WaitingCard::new).collect(),
            restored,
            meter: progress.as_ref().map(Meter::new),
            notes: waits.chain(doubt).collect(),
        }
    }
}

impl SearchCard {
    fn new(search: &Search, found: &Household) -> Self {
        let contact = |(position, start): (usize, &Start)| {
            let who = match start {
                Start::Friend(_) => format!("Contact {}", position + 1),
                Start::Disk(path) => shown_path(path),
            };
            match found.problems.get(&position) {
                Some(owner::Error::UnknownPhrase) => Tone::Warn.text(format!(
                    "{who} knows no backup for these words. Check them, or try another friend."
                )),
                Some(problem) => Tone::Warn.text(format!("{who}: {problem}.")),
                None => Tone::Neutral.text(format!("{who} is being asked…")),
            }
        };
        let computer = |(number, found): (&u8, &FoundComputer)| ComputerCard {
            number: *number,
            name: found.name.clone(),
            folders: match &found.folders()[..] {
                [] => "It has no folders.".into(),
                folders => format!("It backed up {}.", list(folders)),
            },
        };
        let absent = Vec::from_iter(found.out_of_reach());
        let asked = search.starts.iter().enumerate().filter(|_| found.computers.is_empty());
        Self {
            is_addition: search.is_addition,
            contacts: asked.map(contact).collect(),
            computers: found.computers.iter().map(computer).collect(),
            out_of_reach: (!absent.is_empty())
                .then(|| format!("No holder of {} has answered yet.", list(&absent))),
        }
    }
}

impl WaitingCard {
    fn new(folder: WaitingFolder) -> Self {
        let WaitingFolder { name, old_path, place, time, warning, is_pending, outcome, .. } =
            folder;
        let before = match time {
            Some(_) => format!("{}, as of ", wording::contents(folder.files, folder.data_bytes)),
            None => "No friend who is online has a snapshot of it".into(),
        };
        let after = if outcome.is_empty() && !is_pending {
            format!(". It was at {old_path}.")
        } else {
            ".".into()
        };
        let contents = Dated { before, time, after };
        Self { name, contents, place: Place::of(&place), warning, is_pending, outcome }
    }
}
