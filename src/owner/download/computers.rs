//! Finding all the computers that have backed up with one phrase.
//!
//! Each possible number is tried on each holder that answers. That takes nothing new of a holder,
//! so it works with disks and with friends of any release.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use futures::stream::{self, FuturesUnordered};
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, timeout_at};

use super::reader::Reader;
use super::remote::Remote;
use super::start::Start;
use crate::format::escape::shown;
use crate::format::household::{Computer, MAX_COMPUTERS};
use crate::format::pb::{self, RefusalCode};
use crate::format::phrase::Phrase;
use crate::owner::error::{Error, Result};
use crate::owner::progress::Progress;
use crate::store::friends::{Friend, Location};
use crate::store::name::sanitize_name;

/// A holder takes only a few requests at once from a caller that it does not know.
const PARALLEL_TRIES: usize = 2;
/// Once one holder has known a computer, the others get this long to answer.
const GRACE: Duration = Duration::from_secs(5);
/// Beside the holders that the user has named, so many that the records lead to are asked.
const MAX_FURTHER_HOLDERS: usize = 8;
const SILENT: &str = "ask them to switch their computer on, and to send the contact that it shows \
                      now: under \"Help them recover\" on their page, or from `p2pbackup contact`";

/// A computer whose recovery record has been read.
#[derive(Clone)]
pub struct FoundComputer {
    pub name: String,
    /// Its newest record, with the friends' contacts as they are now.
    pub record: pb::RecordBody,
    /// The holders that have its records, and have just answered.
    pub starts: Vec<Start>,
    /// Those of them that are disks, at the paths that they have on this computer.
    pub disks: Vec<Friend>,
}

impl FoundComputer {
    /// The names of its folders, safe to show.
    pub fn folders(&self) -> Vec<String> {
        self.record.folders.iter().map(|folder| shown(&folder.name)).collect()
    }
}

/// All that the holders who answered know of a phrase.
#[derive(Default)]
pub struct Household {
    /// By number.
    pub computers: BTreeMap<u8, FoundComputer>,
    /// Every number that a holder knows or a record names.
    pub taken: BTreeSet<u8>,
    /// Why each of the named holders was of no help, by its position among them.
    pub problems: BTreeMap<usize, Error>,
}

impl Household {
    /// Asks the holders once, without waiting for any that is offline.
    pub async fn find(reader: &Reader, phrase: &Phrase, named: &[Start]) -> Self {
        let readers = readers_of(reader, phrase);
        let mut household = Self::default();
        household.problems = household.ask(&readers, named).await;

        let mut further: Vec<Start> = Vec::new();
        for start in household.computers.values().flat_map(|found| &found.starts) {
            let is_new = !named.iter().chain(&further).any(|other| other.is_same_holder(start));
            if is_new && further.len() < MAX_FURTHER_HOLDERS {
                further.push(start.clone());
            }
        }
        household.ask(&readers, &further).await;
        household
    }

    /// Whether any of these holders knows more than one computer. One that uses only a disk, or a
    /// friend of an older release, is in no record of the others.
    pub async fn is_several(reader: &Reader, phrase: &Phrase, holders: &[Start]) -> bool {
        let readers = readers_of(reader, phrase);
        let mut answers = FuturesUnordered::new();
        for holder in holders.iter().take(MAX_FURTHER_HOLDERS) {
            answers.push(numbers_known_at(&readers, holder));
        }
        let deadline = Instant::now() + 2 * GRACE;
        while let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await {
            if answer.is_ok_and(|numbers| numbers.len() > 1) {
                return true;
            }
        }
        false
    }

    /// The names of the computers that records tell of, and of which no holder at hand has any.
    pub fn out_of_reach(&self) -> BTreeSet<String> {
        let named = self.computers.values().flat_map(|found| &found.record.siblings);
        let is_found =
            |number| u8::try_from(number).is_ok_and(|it| self.computers.contains_key(&it));
        named.filter(|it| !is_found(it.number)).map(|it| sanitize_name(&it.name)).collect()
    }

    /// Adds the computers that these holders know. Returns why each holder that knew none did not.
    async fn ask(&mut self, readers: &[Reader], holders: &[Start]) -> BTreeMap<usize, Error> {
        let mut problems = BTreeMap::new();
        let mut known_at: BTreeMap<u8, Vec<usize>> = BTreeMap::new();
        let mut answers = FuturesUnordered::new();
        for (position, holder) in holders.iter().enumerate() {
            answers.push(async move { (position, numbers_known_at(readers, holder).await) });
        }
        let mut deadline = None;
        loop {
            let answer = match deadline {
                Some(deadline) => timeout_at(deadline, answers.next()).await.ok().flatten(),
                None => answers.next().await,
            };
            match answer {
                None => break,
                Some((position, Err(error))) => drop(problems.insert(position, error)),
                Some((position, Ok(numbers))) => {
                    deadline.get_or_insert(Instant::now() + GRACE);
                    numbers.iter().for_each(|it| known_at.entry(*it).or_default().push(position));
                }
            }
        }
        drop(answers);

        self.taken.extend(known_at.keys());
        known_at.retain(|number, _| !self.computers.contains_key(number));
        let mut readings = Vec::new();
        for (number, positions) in known_at {
            let starts = positions.iter().map(|position| holders[*position].clone()).collect();
            let reader = readers[usize::from(number)].clone();
            readings.push(async move { (number, positions[0], read(reader, starts).await) });
        }
        let mut readings = stream::iter(readings).buffered(PARALLEL_TRIES);
        while let Some((number, position, found)) = readings.next().await {
            match found {
                Ok(found) => {
                    let named = found.record.siblings.iter().map(|it| u8::try_from(it.number));
                    self.taken.extend(named.flatten());
                    self.computers.insert(number, found);
                }
                Err(error) => drop(problems.insert(position, error)),
            }
        }
        problems
    }
}

/// A reader for each number.
fn readers_of(reader: &Reader, phrase: &Phrase) -> Vec<Reader> {
    let first = Computer::from(phrase.clone());
    (0..MAX_COMPUTERS).map(|number| reader.acting_for(first.sibling(number).keys())).collect()
}

/// Fails if the holder does not answer, or knows none.
async fn numbers_known_at(readers: &[Reader], start: &Start) -> Result<Vec<u8>> {
    let holder = start.holder(&readers[0].env)?;
    let mut tries = Vec::new();
    for (number, reader) in (0..).zip(readers) {
        let link = reader.link(&holder);
        let is_friend = holder.kind().stores_data_here();
        tries.push(async move {
            match link.hello(None, false).await {
                // A disk has an empty account for anyone.
                Ok(account) => Ok((is_friend || account.used > 0).then_some(number)),
                Err(error) if error.refusal() == Some(RefusalCode::Stranger) => Ok(None),
                Err(error) => Err(error),
            }
        });
    }
    let answers = stream::iter(tries).buffered(PARALLEL_TRIES).try_collect::<Vec<_>>().await;
    let answers = answers.map_err(|error| Error::Peer { who: holder.name, error, next: SILENT })?;
    let numbers: Vec<u8> = answers.into_iter().flatten().collect();
    if numbers.is_empty() { Err(Error::UnknownPhrase) } else { Ok(numbers) }
}

async fn read(reader: Reader, starts: Vec<Start>) -> Result<FoundComputer> {
    let at_once = Some(Duration::ZERO);
    // Records are not spooled, so the spool needs no place.
    let remote =
        Remote::find(reader, &starts, PathBuf::new(), at_once, Progress::default()).await?;
    let (_, mut record) = remote.bodies().into_iter().next().ok_or(Error::DataLost)?;
    let (starts, mut disks) = (remote.starts(), Vec::new());
    for entry in &mut record.friends {
        if let Some(mut friend) = Friend::from_pb(entry) {
            remote.update_address(&mut friend);
            entry.contact = friend.to_pb().contact;
            if let Location::Disk(disk) = friend.location()
                && starts.contains(&Start::Disk(disk.path.clone()))
            {
                disks.push(friend);
            }
        }
    }
    Ok(FoundComputer { name: sanitize_name(&record.name), record, starts, disks })
}
