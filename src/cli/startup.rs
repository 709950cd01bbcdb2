//! The commands that make and start a node: `init` and `daemon`.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;

use super::args::Rescue;
use super::exit::{Exit, Outcome};
use super::output::{self, paragraph, say};
use super::session::Session;
use super::{answers, folders, homecoming, household, input, recovery};
use crate::daemon::answers::{DaemonStarted, Initialized};
use crate::daemon::{Failure, Node, run, setup};
use crate::format::escape::shown_path;
use crate::owner::{self, backup::FolderOptions};
use crate::store::home::Me;
use crate::sys;

/// The warning that stands in for the phrase where that cannot be shown.
pub const WRITE_PHRASE_DOWN: &str =
    "made a new identity; run `p2pbackup phrase` and write the 24 words down";

/// Returns true if a person is reading the output. Anything but a terminal may be a log, which the
/// phrase must not get into unasked.
pub fn can_show_phrase(session: &Session) -> bool {
    std::io::stdout().is_terminal() && !session.json
}

pub fn show_phrase(me: &Me) {
    paragraph(
        0,
        "Write these 24 words on paper, and keep it away from this computer. After a crash they \
         are the only way to your data, and anyone who has them can read it.",
    );
    say!("\n{}\n", me.phrase.grid());
}

pub async fn init(session: &Session, name: Option<String>) -> Outcome {
    let me = setup::init(&session.paths, name).await?;
    let answer = Initialized {
        name: me.name.clone(),
        peer_id: me.installation.peer_id_text(),
        phrase: me.phrase.words(),
    };
    session.print(&answer, |_| {
        show_phrase(&me);
        say!(
            "Next: `p2pbackup daemon FOLDER` starts backing up, and `p2pbackup invite` pairs you \
             with a friend."
        );
        say!(
            "If you have a backup already, run `p2pbackup recover` instead, and forget these words."
        );
    })
}

/// On a first start at a terminal, asks whether there is a backup already, and if so sets the home
/// up from its phrase. Returns those of the `typed` folders that are still to be added.
pub async fn ask_on_first_start<'a>(
    session: &Session,
    typed: &'a [PathBuf],
) -> Result<&'a [PathBuf], Failure> {
    if setup::is_set_up(&session.paths) || !can_show_phrase(session) || !input::can_ask() {
        return Ok(typed);
    }
    let choices = [
        "Start a new backup",
        "Get my backup back, with my 24 words",
        "Add this computer to my others, with the same 24 words",
    ];
    let flags = Rescue::default();
    match input::choose("Is this a new backup?", &choices.map(String::from), Some(0))? {
        0 => return Ok(typed),
        1 => {}
        _ => {
            let answer = household::join(session, &flags, None).await?;
            household::joined(&serde_json::from_value(answer)?);
            return Ok(typed);
        }
    }
    let (answer, _) = recovery::take_over(session, &flags, None).await?;
    answers::taken_over(&serde_json::from_value(answer)?);
    if homecoming::ask_for_places(session).await? {
        say!("\nThe daemon restores your files now. `p2pbackup status` shows how far it is.");
    }
    if !typed.is_empty() {
        say!("Only the recovered folders are backed up. `p2pbackup folder add PATH` adds another.");
    }
    Ok(&[])
}

/// Makes the paths absolute. On a first run it also checks that each folder can be read, so that a
/// typing mistake fails before any keys are made.
pub fn checked_folders(session: &Session, typed: &[PathBuf]) -> Result<Vec<PathBuf>, Failure> {
    let folders = typed.iter().map(|path| sys::absolute(path)).collect::<Result<Vec<_>, _>>()?;
    if !setup::is_set_up(&session.paths) {
        for path in &folders {
            path.read_dir().map_err(|error| owner::Error::CannotAdd(shown_path(path), error))?;
        }
    }
    Ok(folders)
}

pub async fn daemon(session: &Session, folders: &[PathBuf]) -> Outcome {
    let paths = &session.paths;
    let folders = checked_folders(session, ask_on_first_start(session, folders).await?)?;
    let locks = run::lock_for_daemon(paths).await?;
    if !setup::is_set_up(paths) {
        let me = setup::create(paths, None, &locks)?;
        if can_show_phrase(session) {
            show_phrase(&me);
        } else {
            tracing::warn!("{WRITE_PHRASE_DOWN}");
        }
    }
    run::daemon(paths, locks, async |node: Arc<Node>| {
        crate::web::start(node.clone()).await;
        add_new_folders(&node, folders).await?;
        announce(session, &node);
        Ok(())
    })
    .await?;
    Ok(Exit::Done)
}

pub fn check(session: &Session) -> Outcome {
    run::check(&session.paths)
        .map_err(|failure| setup::recognise_missing_keys(&session.paths, failure))?;
    session.print(&serde_json::json!({}), |_| say!("The keys and the settings can be read."))
}

async fn add_new_folders(node: &Node, paths: Vec<PathBuf>) -> Result<(), Failure> {
    for path in paths {
        let is_new = node.home.folders.get().folders.iter().all(|folder| folder.path != path);
        if is_new {
            let options = FolderOptions { path: path.clone(), ..FolderOptions::default() };
            let folder = node.owner.folders.add(options).await?;
            // A daemon must not wait for an answer.
            if let Some(offer) = folders::home_offer(&path, &folder.name, &folder.exclude) {
                tracing::warn!("{offer}");
            }
        }
    }
    Ok(())
}

/// Says that the daemon is running, and where.
fn announce(session: &Session, node: &Node) {
    let contact = node.owner.links.own_contact();
    let name = &node.home.me.name;
    let addresses: Vec<String> = contact.addresses.iter().map(ToString::to_string).collect();
    tracing::info!("{name} is running, at {}", addresses.join(" "));
    if node.home.friends.get().friends.is_empty() {
        tracing::info!(
            "no friends yet: in another terminal, run `p2pbackup invite`, or `p2pbackup join CODE`"
        );
    }
    if session.json {
        output::json(&DaemonStarted {
            name: name.clone(),
            peer_id: contact.installation.peer_id_text(),
            contact: contact.code(),
        });
    }
}
