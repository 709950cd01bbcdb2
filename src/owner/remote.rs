//! Our own backup as its holders have it.

use std::path::PathBuf;

use super::Owner;
use super::download::DownloadSource;
pub use super::download::{DISK_FOLDER, Found, Reader, Remote, Start};
use super::progress::Progress;

impl Owner {
    /// Our own backup as its holders have it, whatever the ledger says.
    pub(super) fn remote(&self, spool: PathBuf, progress: Progress) -> Remote {
        let (env, me) = (self.home.env.clone(), &self.home.me);
        let reader = Reader {
            env,
            keys: me.keys.clone(),
            transport: self.transport.clone(),
            limits: self.limits.clone(),
            certificate: me.certificate.clone(),
        };
        let mut remote = Remote::new(reader, spool, progress);
        self.home
            .friends
            .get()
            .active()
            .for_each(|friend| remote.fetcher.add(DownloadSource::new(friend, self.link(friend))));
        remote
    }
}
