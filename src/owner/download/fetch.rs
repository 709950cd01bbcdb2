//! The ways to ask a [`Fetcher`] for packs. Each call runs one [`Round`].

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::fetcher::Fetcher;
use super::patience::Patience;
use super::round::{NO_PACK, Outcome, Round};
use crate::format::PackId;

impl Fetcher {
    /// Downloads `packs`, checks each against its id, and passes it to `sink` with its position in
    /// `packs`. The sink may block, and runs for several packs at once. If it fails, so does the
    /// fetch.
    pub async fn fetch(
        &mut self,
        packs: &[PackId],
        patience: Patience,
        sink: impl Fn(usize, Vec<u8>) -> io::Result<()> + Send + Sync + 'static,
    ) -> io::Result<Outcome> {
        let round = Round::new(self, packs, Arc::new(sink)).await?;
        round.run(patience).await
    }

    /// Downloads one pack. Returns `None` if the holders that are online do not have enough of it.
    pub async fn fetch_one(&mut self, pack: PackId) -> io::Result<Option<Bytes>> {
        let fetched = Arc::new(Mutex::new(None));
        let shared = fetched.clone();
        let sink = move |_, bytes: Vec<u8>| {
            *shared.lock() = Some(bytes.into());
            Ok(())
        };
        self.fetch(&[pack], Patience::NONE, sink).await?;
        Ok(fetched.lock().take())
    }

    /// Waits until a holder lists a new recovery record, every holder has been listed, or the
    /// patience is over. Prefetching goes on meanwhile, if it is switched on.
    pub async fn wait_for_records(&mut self, patience: Patience) -> io::Result<()> {
        self.stops_for_records = true;
        // Only a holder that has not been listed might have this pack, so the fetch waits for
        // exactly those holders.
        let waited = self.fetch(&[NO_PACK], patience, |_, _| Ok(())).await;
        self.stops_for_records = false;
        waited?;
        Ok(())
    }
}
