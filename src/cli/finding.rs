//! Works out which backup a command means, and where to look for it: from its flags, from this
//! home, or by asking.
//!
//! A command that was given a contact asks nothing about it, since it may be part of a script.

use std::time::Duration;

use super::args::Rescue;
use super::session::Session;
use super::{input, output};
use crate::daemon::rescue::{self, Clues};
use crate::daemon::{Failure, FailureKind, setup};
use crate::format::escape::shown;
use crate::format::phrase::Phrase;
use crate::owner;
use crate::owner::download::{FoundComputer, Household, Patience, Start};
use crate::store::friends::Location;
use crate::words::list;

const PAUSE: Duration = Duration::from_secs(2);

/// Whether the phrase of this home's own identity is the one that is meant, if none is given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OwnPhrase {
    Use,
    Ignore,
}

/// What the user has given, before any holder has been asked.
pub struct Given {
    pub clues: Clues,
    /// A person has typed the contact, and is there to answer more questions.
    pub is_guided: bool,
}

pub fn given(session: &Session, flags: &Rescue, own: OwnPhrase) -> Result<Given, Failure> {
    let paths = &session.paths;
    let starts = flags.from.iter().map(|typed| Start::parse(typed));
    let mut starts = starts.collect::<Result<Vec<_>, _>>()?;
    let has_own = own == OwnPhrase::Use && setup::is_set_up(paths);
    let phrase = match &flags.phrase_file {
        Some(path) => Phrase::parse(&input::read_text(path)?)?,
        None if has_own => setup::load_identity(paths)?.phrase,
        None => input::ask_for_phrase()?,
    };
    // A restore must work whatever state the home is in.
    let me = has_own.then(|| setup::load_identity(paths).ok()).flatten();
    let me = me.filter(|me| me.phrase.secret() == phrase.secret());
    if starts.is_empty() && me.is_some() && flags.computer.is_some() {
        let start = |location: Location| match location {
            Location::Network(contact) => Start::Friend(contact.clone()),
            Location::Disk(disk) => Start::Disk(disk.path.clone()),
        };
        starts = setup::holders(paths).active().map(|holder| start(holder.location())).collect();
    }
    let is_guided = starts.is_empty();
    if is_guided {
        starts.push(input::ask_for_start()?);
    }
    let is_assumed = me.is_none();
    let computer = me.map_or_else(|| phrase.into(), |me| me.computer());
    Ok(Given { clues: Clues { computer, is_assumed, starts, is_public: flags.public }, is_guided })
}

/// Also settles which computer is meant, if the flags or a person can say. `wait` is for holders
/// that do not answer, and `None` waits without end.
pub async fn clues(
    session: &Session,
    flags: &Rescue,
    own: OwnPhrase,
    wait: Option<Duration>,
) -> Result<Given, Failure> {
    let mut given = given(session, flags, own)?;
    if flags.computer.is_none() && !given.is_guided {
        return Ok(given);
    }
    let household = search(session, &mut given, wait).await?;
    let clues = &mut given.clues;
    let number = match &flags.computer {
        Some(name) => named(&household, name)?,
        None if clues.is_assumed => ask_which(&household)?,
        None => clues.computer.number,
    };
    clues.computer.number = number;
    clues.is_assumed = false;
    if let Some(found) = household.computers.get(&number) {
        clues.starts.clone_from(&found.starts);
    }
    Ok(given)
}

/// Asks the holders until one knows the phrase. Meanwhile a person can add other contacts.
pub async fn search(
    session: &Session,
    Given { clues, is_guided }: &mut Given,
    wait: Option<Duration>,
) -> Result<Household, Failure> {
    let reader = rescue::start_reader(&session.paths, clues).await?;
    let patience = Patience::of(wait);
    let mut told: Vec<String> = Vec::new();
    let mut typed = String::new();
    if *is_guided {
        output::note("Looking for your backup...");
    }
    loop {
        let pause = if told.is_empty() { Duration::ZERO } else { PAUSE };
        let round = async {
            tokio::time::sleep(pause).await;
            Household::find(&reader, &clues.computer.phrase, &clues.starts).await
        };
        let takes_more = *is_guided && !told.is_empty();
        let outcome = tokio::select! {
            household = round => Ok(household),
            start = input::another_start(&mut typed), if takes_more => Err(start),
        };
        let mut household = match outcome {
            Ok(household) if !household.computers.is_empty() => return Ok(household),
            Ok(household) => household,
            Err(start) => {
                output::note("Trying that one too...");
                clues.starts.push(start);
                continue;
            }
        };
        let is_silent = |error: &owner::Error| matches!(error, owner::Error::Peer { .. });
        let is_hopeless = !*is_guided && !household.problems.values().any(is_silent);
        if patience.is_over() || is_hopeless {
            let problem = household.problems.pop_first().map(|(_, error)| error);
            return Err(problem.unwrap_or(owner::Error::UnknownPhrase).into());
        }
        let mut news: Vec<String> = household.problems.values().map(ToString::to_string).collect();
        news.retain(|problem| !told.contains(problem));
        news.dedup();
        news.iter().for_each(|problem| output::warning(problem));
        if *is_guided && !news.is_empty() {
            output::note("It is tried again and again. Meanwhile you can paste another contact:");
        }
        told.extend(news);
    }
}

fn named(household: &Household, name: &str) -> Result<u8, Failure> {
    let is_meant = |other: &str| other.to_lowercase() == name.to_lowercase();
    let mut meant = household.computers.iter().filter(|(_, found)| is_meant(&found.name));
    let name = shown(name);
    match (meant.next(), meant.next()) {
        (Some((number, _)), None) => Ok(*number),
        (Some(_), Some(_)) => Err(Failure::usage(format!(
            "several computers are called \"{name}\"; run this in a terminal without `--computer` \
             and `--from`, and choose from the list"
        ))),
        (None, _) if household.out_of_reach().iter().any(|other| is_meant(other)) => {
            let message = format!("no holder of {name} has answered; try another friend's contact");
            Err(Failure::of(FailureKind::HoldersAway, message))
        }
        (None, _) => {
            let names: Vec<String> =
                household.computers.values().map(|it| it.name.clone()).collect();
            let message =
                format!("no computer \"{name}\" was found; the phrase has {}", list(&names));
            Err(Failure::of(FailureKind::NotFound, message))
        }
    }
}

fn ask_which(household: &Household) -> Result<u8, Failure> {
    let (numbers, found): (Vec<u8>, Vec<_>) = household.computers.iter().unzip();
    let absent = Vec::from_iter(household.out_of_reach());
    if let ([only], []) = (&numbers[..], &absent[..]) {
        return Ok(*only);
    }
    if !absent.is_empty() {
        output::note(&format!("No holder of {} has answered yet.", list(&absent)));
    }
    let describe = |found: &&FoundComputer| match &found.folders()[..] {
        [] => format!("{}, with no folders", found.name),
        folders => format!("{}, with {}", found.name, list(folders)),
    };
    let choices: Vec<String> = found.iter().map(describe).collect();
    Ok(numbers[input::choose("Which computer's backup do you want?", &choices, None)?])
}
