//! Streams one file from a snapshot to the browser.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::header;
use axum::response::IntoResponse;
use futures::{StreamExt, stream};
use tokio::sync::OwnedSemaphorePermit;

use super::context::Context;
use super::input::path_from_key;
use crate::daemon::{Failure, FailureKind};
use crate::format::tree::Entry;
use crate::owner::restore::SnapshotReader;
use crate::store::scratch::Scratch;

/// The file is read and sent in blocks of this many bytes.
const BLOCK_SIZE: usize = 1 << 20;

#[derive(serde::Deserialize)]
pub struct FileQuery {
    snapshot: String,
    /// The path inside the snapshot, as hex.
    path: String,
}

/// A download under way. It holds its scratch folder and its permit until it is dropped.
struct Download {
    reader: SnapshotReader,
    entry: Entry,
    offset: u64,
    _scratch: Scratch,
    _permit: OwnedSemaphorePermit,
}

impl Download {
    async fn open(context: &Context, query: &FileQuery) -> Result<Self, Failure> {
        let permit = context.download_permits.clone().acquire_owned().await;
        let permit = permit.map_err(|closed| Failure::of(FailureKind::Internal, closed))?;
        let scratch = context.node.home.paths.scratch()?;
        let reader = context.node.owner.restorer.snapshot_reader(scratch.path()).await?;
        let entry = reader.file(&query.snapshot, &path_from_key(&query.path)?)?;
        Ok(Self { reader, entry, offset: 0, _scratch: scratch, _permit: permit })
    }

    /// Returns an empty block at the end of the file.
    async fn next_block(&mut self) -> Result<Vec<u8>, Failure> {
        let block = self.reader.read(&self.entry, self.offset, BLOCK_SIZE).await?;
        self.offset += block.len() as u64;
        Ok(block)
    }
}

pub async fn file(
    State(context): State<Arc<Context>>,
    Query(query): Query<FileQuery>,
) -> Result<impl IntoResponse, Failure> {
    let mut download = Download::open(&context, &query).await?;
    // The first block is read before the reply begins, so that offline holders give an error
    // message and not a broken file.
    let first = download.next_block().await?;
    let name: String = download.entry.name.iter().map(|byte| format!("%{byte:02X}")).collect();
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, download.entry.size.to_string()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{name}")),
    ];
    let rest = stream::try_unfold(download, async |mut download: Download| {
        let block = download.next_block().await?;
        Ok::<_, Failure>((!block.is_empty()).then_some((block, download)))
    });
    Ok((headers, Body::from_stream(stream::iter([Ok(first)]).chain(rest))))
}
