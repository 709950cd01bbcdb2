//! The first half of a recovery from the page: the daemon looks for the phrase's computers, and
//! then becomes one of them, or joins them.
//!
//! Invariant: an identity is replaced only while no file that it has backed up is with any holder,
//! and no friend's file is here.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::answers::Unused;
use super::recovery_state::Search;
use super::{Failure, FailureKind, Node, setup};
use crate::format::escape::shown_path;
use crate::format::household::Computer;
use crate::format::phrase::Phrase;
use crate::owner::download::{Household, Reader, Remote, Start};
use crate::owner::progress::Progress;
use crate::store::home::Paths;
use crate::store::{saved, succession};
use crate::words::{list, quoted};

const PAUSE_WHILE_SILENT: Duration = Duration::from_secs(3);
/// The search goes on after a find, since friends who wake later may know more computers.
const PAUSE_AFTER_FIND: Duration = Duration::from_secs(30);
/// One more contact replaces the oldest.
const MAX_STARTS: usize = 16;

impl Node {
    /// Fails, with the reason, unless this identity may be replaced.
    pub async fn check_unused(&self) -> Result<Unused, Failure> {
        let home = shown_path(&self.home.paths.home);
        let (hosted, _) = self.hosted_friends().await?;
        let obstacle = if !self.owner.reporter.has_stored_nothing() {
            "has a backup of its own, or may have, so its keys are never replaced; `p2pbackup \
             restore --phrase-file FILE` gets another backup's files, and `--home` names another \
             home"
                .into()
        } else if let Some(first) = hosted.first() {
            format!(
                "keeps data of {}, so its keys are not replaced; if that is not needed, drop it \
                 with `p2pbackup friend remove {} --now`",
                list(&hosted),
                quoted(first)
            )
        } else {
            let folders = self.home.folders.get();
            let folders = folders.folders.iter().map(|folder| shown_path(&folder.path)).collect();
            let holders = self.home.friends.get().active().map(|it| it.name.clone()).collect();
            return Ok(Unused { daemon: self.is_daemon, folders, holders });
        };
        Err(Failure::of(FailureKind::Conflict, format!("{home} {obstacle}")))
    }

    /// Commits the home in `staged` as this one's successor. A daemon then starts again as that.
    pub(super) async fn replace_identity(&self, staged: &Path) -> Result<(), Failure> {
        self.check_unused().await?;
        succession::commit(&*self.home.env.disk, &self.home.paths, staged)?;
        self.restart.cancel();
        Ok(())
    }

    /// Starts to look for an earlier backup. The phrase is kept until that ends.
    pub async fn start_search(&self, search: Search) -> Result<(), Failure> {
        self.check_unused().await?;
        *self.recovery.found.lock() = None;
        self.set_search(Some(search)).await
    }

    pub async fn add_to_search(&self, start: Start) -> Result<(), Failure> {
        let mut search = self.recovery.search.borrow().clone().ok_or_else(no_search)?;
        search.starts.retain(|known| !known.is_same_holder(&start));
        search.starts.push(start);
        search.starts.drain(..search.starts.len().saturating_sub(MAX_STARTS));
        // Its problems go by the positions of the contacts.
        self.recovery.found.lock().take_if(|found| found.computers.is_empty());
        self.set_search(Some(search)).await
    }

    /// With `None`, it ends the search and forgets the phrase.
    pub async fn set_search(&self, search: Option<Search>) -> Result<(), Failure> {
        let (home, stored) = (self.home.clone(), search.clone());
        let store = move || match stored {
            Some(search) => saved::save(&*home.env.disk, &home.paths.search(), &search),
            None => home.env.disk.discard(&home.paths.search()),
        };
        self.home.env.work(store).await?;
        self.recovery.search.send_replace(search);
        Ok(())
    }

    /// The task that searches whenever there is something to search for.
    pub(super) async fn search_for_backup(self: Arc<Self>) {
        let mut searches = self.recovery.search.subscribe();
        if let Ok(Some(unfinished)) = saved::load(&*self.home.env.disk, &self.home.paths.search()) {
            self.recovery.search.send_replace(Some(unfinished));
        }
        loop {
            let search = searches.borrow_and_update().clone();
            tokio::select! {
                biased;
                _ = searches.changed() => {}
                Some(()) = self.keep_searching(search) => {}
            }
        }
    }

    /// Returns only if there is nothing to search for.
    async fn keep_searching(&self, search: Option<Search>) -> Option<()> {
        let search = search?;
        let phrase = Phrase::parse(&search.phrase).ok()?;
        loop {
            // The user has given up, and has started a new backup with a command.
            if !self.owner.reporter.has_stored_nothing() {
                return self.set_search(None).await.ok();
            }
            let reader = self.reader_of(&phrase.clone().into());
            let found = Household::find(&reader, &phrase, &search.starts).await;
            let is_silent = found.computers.is_empty();
            *self.recovery.found.lock() = Some(Arc::new(found));
            tokio::time::sleep(if is_silent { PAUSE_WHILE_SILENT } else { PAUSE_AFTER_FIND }).await;
        }
    }

    fn reader_of(&self, computer: &Computer) -> Reader {
        let keys = Arc::new(computer.keys());
        Reader::new(self.home.env.clone(), keys, self.transport.clone(), self.home.me.installation)
    }

    fn findings(&self) -> Result<(Phrase, Arc<Household>), Failure> {
        let search = self.recovery.search.borrow().clone().ok_or_else(no_search)?;
        let found = self.recovery.found.lock().clone().filter(|found| !found.computers.is_empty());
        Ok((Phrase::parse(&search.phrase)?, found.ok_or_else(no_search)?))
    }

    /// Makes this the live machine of the computer that was found under `number`.
    pub async fn replace_computer(&self, number: u8) -> Result<(), Failure> {
        let (phrase, household) = self.findings()?;
        let starts = &household.computers.get(&number).ok_or_else(no_search)?.starts;
        let computer = Computer { phrase, number };
        let (reader, spool) = (self.reader_of(&computer), self.home.paths.cache());
        let remote =
            Remote::find(reader, starts, spool, Some(Duration::ZERO), Progress::default()).await?;
        let (env, port) = (self.home.env.clone(), self.home.me.port);
        self.change_identity(move |staged| {
            let notes = setup::take_over(&env, staged, &computer, &remote, 0, port)?;
            notes.iter().for_each(|note| tracing::warn!("{note}"));
            Ok(())
        })
        .await
    }

    /// Makes this another computer beside those that were found.
    pub async fn join_household(&self, name: String) -> Result<(), Failure> {
        let (phrase, household) = self.findings()?;
        let home = self.home.clone();
        self.change_identity(move |staged| {
            setup::add_computer(&home.env, staged, (&phrase, &household), &name, home.me.port)?;
            Ok(succession::keep_folders(&*home.env.disk, &home.paths, staged)?)
        })
        .await
    }

    async fn change_identity(
        &self,
        write: impl FnOnce(&Paths) -> Result<(), Failure> + Send + 'static,
    ) -> Result<(), Failure> {
        // This comes first, because `write` may change the settings, which both homes share.
        self.check_unused().await?;
        let scratch = self.home.paths.scratch()?;
        let staged = succession::staging(&self.home.paths, scratch.path());
        self.home.env.work(move || write(&staged)).await?;
        self.replace_identity(scratch.path()).await
    }
}

fn no_search() -> Failure {
    Failure::usage("no backup has been found yet; give the 24 words and a friend's contact")
}
