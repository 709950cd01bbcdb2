//! The `household` commands, for several computers with one phrase.

use std::time::Duration;

use serde_json::Value;

use super::args::{HouseholdCommand, Rescue};
use super::exit::{Exit, Outcome};
use super::finding::{self, OwnPhrase};
use super::input;
use super::output::{self, Meter, paragraph, say};
use super::session::Session;
use crate::daemon::answers::{ComputerRow, Recovered};
use crate::daemon::api::Request;
use crate::daemon::{Failure, setup, takeover};
use crate::owner::status::Status;
use crate::sys;
use crate::words::{count, list};

pub async fn run(session: &Session, command: HouseholdCommand) -> Outcome {
    match command {
        HouseholdCommand::Join { name, rescue } => {
            let answer = join(session, &rescue, name).await?;
            session.print_received(
                answer,
                |_| Exit::Done,
                |answer| {
                    joined(answer);
                    say!("Next: `p2pbackup service install FOLDER` starts backing it up.");
                },
            )
        }
        HouseholdCommand::List { rescue } => {
            let rows = match rescue.has_any_flag() || !setup::is_set_up(&session.paths) {
                true => found_computers(session, &rescue).await?,
                false => known_computers(session.ask_for(Request::Status).await?),
            };
            session.print(&rows, |rows| print_computers(rows))
        }
    }
}

pub async fn join(
    session: &Session,
    rescue: &Rescue,
    name: Option<String>,
) -> Result<Value, Failure> {
    if setup::is_set_up(&session.paths) {
        takeover::check_unused(&session.paths).await?;
    }
    let mut given = finding::given(session, rescue, OwnPhrase::Ignore)?;
    let wait = (!given.is_guided).then_some(Duration::ZERO);
    let household = finding::search(session, &mut given, wait).await?;
    let ask = || input::ask_for_line(&format!("A name for this computer [{}]:", sys::host_name()));
    let name = name.or_else(|| given.is_guided.then(ask)?).filter(|name| !name.trim().is_empty());
    let name = name.unwrap_or_else(sys::host_name);
    let mut meter = Meter::default();
    let show = |reading| meter.show(reading);
    takeover::join_household(&session.paths, &given.clues, &household, &name, show).await
}

pub fn joined(Recovered { status, .. }: &Recovered) {
    let text = format!(
        "This computer is now {}, with the same 24 words as {}, and their {}. It offers \
         each friend as much space as they do; `p2pbackup friend quota` changes that.",
        status.name,
        list(&status.siblings),
        count(status.peers.len(), "holder")
    );
    paragraph(0, &text);
    for peer in status.peers.iter().filter(|peer| !peer.online) {
        let problem = peer.problem.as_deref().unwrap_or("has not answered yet");
        output::warning(&format!("{} {problem}; the daemon keeps trying", peer.name));
    }
}

fn known_computers(status: Status) -> Vec<ComputerRow> {
    let folders = Some(status.folders.into_iter().map(|folder| folder.name).collect());
    let own = ComputerRow { name: status.name, folders, is_this_computer: true };
    [own].into_iter().chain(status.siblings.into_iter().map(unseen)).collect()
}

async fn found_computers(session: &Session, rescue: &Rescue) -> Result<Vec<ComputerRow>, Failure> {
    let mut given = finding::given(session, rescue, OwnPhrase::Use)?;
    let wait = (!given.is_guided).then_some(Duration::ZERO);
    let household = finding::search(session, &mut given, wait).await?;
    let own = (!given.clues.is_assumed).then_some(given.clues.computer.number);
    let found = household.computers.iter().map(|(number, found)| ComputerRow {
        name: found.name.clone(),
        folders: Some(found.folders()),
        is_this_computer: own == Some(*number),
    });
    Ok(found.chain(household.out_of_reach().into_iter().map(unseen)).collect())
}

fn unseen(name: String) -> ComputerRow {
    ComputerRow { name, folders: None, is_this_computer: false }
}

fn print_computers(rows: &[ComputerRow]) {
    let cells = |row: &ComputerRow| {
        let note = if row.is_this_computer { "this computer" } else { "" };
        vec![row.name.clone(), row.folders.as_deref().map_or("-".into(), list), note.into()]
    };
    output::table(&["COMPUTER", "FOLDERS", ""], 2, rows.iter().map(cells));
}
