//! Adding, removing, moving and restoring folders. They are given the same few names, so that
//! namesakes meet.

use std::path::{Path, PathBuf};

use super::state::Story;
use crate::cluster_test::folder::{Folder, Tree};
use crate::cluster_test::model::read_back;
use crate::cluster_test::rescue::restore;
use crate::daemon::api::Request;
use crate::owner::backup::{BackupOptions, FolderOptions};
use crate::store::folders;

const MAX_FOLDERS: usize = 3;

impl Story {
    /// The folders that the user's machine is set to back up, if it is running.
    pub fn listed_folders(&self) -> Vec<folders::Folder> {
        let node = self.world.node(self.world.owner);
        node.map(|node| node.home.folders.get().folders.clone()).unwrap_or_default()
    }

    fn place(&mut self, path: &Path, folder: Folder) {
        self.origins.insert(path.to_owned(), folder.origin);
        self.world.machines[self.world.owner].files.folders.lock().insert(path.to_owned(), folder);
    }

    fn new_path(&mut self) -> PathBuf {
        let name = self.pick(&["data", "photos", "photos"]).unwrap();
        format!("/place-{}/{name}", self.origins.len()).into()
    }

    /// Adds a new folder, or with `again` one that is on the machine already.
    pub async fn add_folder(&mut self, again: bool) {
        let files = self.world.machines[self.world.owner].files.clone();
        let paths: Vec<PathBuf> = files.folders.lock().keys().cloned().collect();
        let path = match self.pick(&paths) {
            Some(path) if again || paths.len() >= MAX_FOLDERS => path,
            _ => {
                let path = self.new_path();
                let folder = self.world.new_folder(None, Tree::new());
                for _ in 0..3 {
                    self.edit(&folder);
                }
                self.place(&path, folder);
                path
            }
        };
        let _ = self.ask(Request::FolderAdd(FolderOptions { path, ..Default::default() })).await;
    }

    pub async fn remove_folder(&mut self) {
        let Some(folder) = self.pick(&self.listed_folders()) else { return };
        if self.ask(Request::FolderRemove { name: folder.name.clone() }).await.is_ok() {
            self.judge.folder_removed(&folder.name);
        }
    }

    /// Moves a folder on the disk. The user may not think of saying so until the end.
    pub async fn move_folder(&mut self, says_so: bool) {
        let Some(listed) = self.pick(&self.listed_folders()) else { return };
        let files = self.world.machines[self.world.owner].files.clone();
        let Some(folder) = files.folders.lock().remove(&listed.path) else { return };
        let path = self.new_path();
        self.note(format!("{} moves to {path:?}", listed.name));
        self.place(&path, folder);
        if says_so {
            let _ = self.ask(Request::FolderMove { name: listed.name, path }).await;
        }
    }

    /// Does what status asks for each folder that is on hold, or is not at its path.
    pub async fn bring_folders_back(&mut self) {
        for listed in self.listed_folders() {
            let files = self.world.machines[self.world.owner].files.clone();
            let origin = self.origins[&listed.path];
            let all = files.folders.lock().clone();
            let is_there = all.contains_key(&listed.path);
            let moved_to = all.into_iter().find(|(_, folder)| folder.origin == origin);
            let name = listed.name.clone();
            match moved_to {
                _ if is_there && !listed.held => continue,
                _ if is_there => {}
                Some((path, _)) => {
                    if self.ask(Request::FolderMove { name: name.clone(), path }).await.is_err() {
                        let _ = self.ask(Request::FolderRemove { name }).await;
                        continue;
                    }
                }
                None => self.restore_folder(&listed).await,
            }
            let options = BackupOptions { folder: Some(name.clone()), ..BackupOptions::default() };
            if self.ask(Request::Backup(options)).await.is_ok() {
                for old in self.lost_folders.clone() {
                    self.judge.folder_goes_on(&self.world, self.world.owner, &name, old);
                }
            }
            self.check();
        }
    }

    /// Restores what the holders that are awake can give, and starts afresh if that is nothing.
    async fn restore_folder(&mut self, listed: &folders::Folder) {
        let (reader, starts) = self.reader_and_starts();
        let (report, dir) = restore(reader, &starts, &listed.name, None).await;
        self.note(format!("restore {}: {:?}", listed.name, report.as_ref().map(|it| it.files)));
        let folder = self.world.new_folder(Some(self.origins[&listed.path]), Tree::new());
        if report.is_ok() {
            for (path, bytes) in read_back(&dir.path().join("back")) {
                folder.set(&path, Some(bytes));
            }
        }
        if folder.now().is_empty() {
            self.edit(&folder);
        }
        self.place(&listed.path, folder);
    }
}
