//! The last steps of `recover` at a terminal: agreeing where each folder goes, and restoring it.

use super::exit::{Exit, Outcome};
use super::input;
use super::output::{self, paragraph, say};
use super::session::Session;
use crate::daemon::answers::{Homecoming, WaitingFolder};
use crate::daemon::api::{Placement, Request};
use crate::daemon::{Failure, wording};
use crate::format::escape::shown_path;
use crate::sys;
use crate::words::{local_time, quoted};

/// Asks about each recovered folder that is not back yet, and has those restored that the user
/// wants. Returns false if none is to be.
pub async fn ask_for_places(session: &Session) -> Result<bool, Failure> {
    let homecoming: Homecoming = session.ask_for(Request::Homecoming).await?;
    homecoming.doubt.iter().for_each(|doubt| paragraph(0, doubt));
    let mut has_any = false;
    for folder in &homecoming.waiting {
        has_any |= folder.is_pending || ask_for_place(session, folder).await;
    }
    Ok(has_any)
}

async fn ask_for_place(session: &Session, folder: &WaitingFolder) -> bool {
    let contents = match &folder.time {
        Some(time) => {
            format!(
                "{}, as of {}",
                wording::contents(folder.files, folder.data_bytes),
                local_time(time)
            )
        }
        None => "no friend who is online has a snapshot of it".into(),
    };
    say!("\n{}: {contents}. It was at {}.", folder.name, folder.old_path);
    folder.warning.iter().for_each(|warning| output::warning(warning));
    folder.outcome.iter().for_each(|line| paragraph(0, &line.text));
    let keep_replaced = !folder.outcome.is_empty()
        && input::agrees("Replace the files there that differ, and keep those beside them?");
    let question = format!("Restore it into {}? [Y/n, or another path]", shown_path(&folder.place));
    while let Some(answer) = input::ask_for_line(&question) {
        let place = match answer.trim().to_lowercase().as_str() {
            "" | "y" | "yes" => Ok(folder.place.clone()),
            "n" | "no" => break,
            // A slip of the finger must not become the name of a folder.
            _ if !answer.contains(std::path::is_separator) => continue,
            _ => sys::absolute(answer.trim().as_ref()),
        };
        let restore = async {
            let placement = Placement { name: folder.name.clone(), place: place?, keep_replaced };
            session.ask(Request::RestoreFolders(vec![placement])).await
        };
        match restore.await {
            Ok(_) => return true,
            Err(failure) => output::error(&failure.message),
        }
    }
    say!("It waits. `p2pbackup recover` asks again.");
    false
}

/// Shows the restores until they have ended, and says what is left to do.
pub async fn follow(session: &Session, has_daemon: bool) -> Outcome {
    let homecoming: Homecoming = session.ask_for(Request::AwaitRestores).await?;
    homecoming.restored.iter().for_each(|line| paragraph(0, &line.text));
    let unfinished: Vec<_> =
        homecoming.waiting.iter().filter(|it| !it.outcome.is_empty()).collect();
    for folder in &unfinished {
        folder.outcome.iter().for_each(|line| paragraph(0, &line.text));
        let next = format!(
            "{} is not backed up until it is whole. `p2pbackup recover` tries again, and offers \
             to replace what differs. `p2pbackup backup {}` backs it up as it is.",
            folder.name,
            quoted(&folder.name)
        );
        paragraph(0, &next);
    }
    match has_daemon {
        true => say!("Backups go on from this computer."),
        false => say!("Next: `p2pbackup service install` goes on backing up from this computer."),
    }
    Ok(if unfinished.is_empty() { Exit::Done } else { Exit::Incomplete })
}
