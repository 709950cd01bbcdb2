//! The commands that change where friends' data is kept: `hosting move` and `hosting reset`.

use std::io::ErrorKind;
use std::path::PathBuf;

use super::answers::{Location, StoreReset};
use super::{Failure, FailureKind, Node};
use crate::format::escape::shown_path;
use crate::owner::progress::Progress;
use crate::store::store_move;
use crate::sys;

impl Node {
    /// What status says if the store is not where the settings have it.
    pub(super) async fn store_warning(&self) -> Option<String> {
        let home = self.home.clone();
        let handler = self.holder.handler.clone();
        self.home.env.work(move || store_move::warning(&home, &handler.store)).await
    }

    pub(super) async fn move_store(
        &self,
        to: PathBuf,
        progress: &Progress,
    ) -> Result<Location, Failure> {
        let path = shown_path(&to);
        let home = self.home.clone();
        let handler = self.holder.handler.clone();
        let progress = progress.clone();
        let moving = move || {
            let begin = |total| progress.begin("Moving", total);
            let advance = |bytes| progress.advance(bytes);
            store_move::move_store(&home, &handler.store, &to, &begin, &advance)?;
            sys::shield(&home.store_path())
        };
        match self.home.env.work(moving).await {
            Ok(()) => Ok(Location { path }),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                Err(Failure::of(FailureKind::Conflict, error.to_string()))
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn reset_store(&self) -> Result<StoreReset, Failure> {
        let home = self.home.clone();
        let handler = self.holder.handler.clone();
        let reset = self.home.env.work(move || store_move::reset(&home, &handler.store)).await?;
        Ok(StoreReset { reset, path: shown_path(&self.holder.handler.store.root()) })
    }
}
