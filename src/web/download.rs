//! One stored file, streamed to the browser.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::header;
use axum::response::IntoResponse;
use futures::{StreamExt, stream};

use super::{Web, actions::from_hex};
use crate::daemon::Failure;

const STEP: usize = 1 << 20;

#[derive(serde::Deserialize)]
pub struct Which {
    snapshot: String,
    path: String,
}

pub async fn file(
    State(web): State<Arc<Web>>,
    Query(which): Query<Which>,
) -> Result<impl IntoResponse, Failure> {
    let turn = web.downloads.clone().acquire_owned().await.map_err(Failure::new)?;
    let scratch = web.node.home.paths.scratch()?;
    let mut library = web.node.owner.library(scratch.path()).await?;
    let entry = library.file(&which.snapshot, &from_hex(&which.path)?)?;
    // Read before the answer begins, so that sleeping holders give a message and not a broken file.
    let first = library.read(&entry, 0, STEP).await?;
    let name: String = entry.name.iter().map(|byte| format!("%{byte:02X}")).collect();
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, entry.size.to_string()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{name}")),
    ];
    let rest = stream::try_unfold(
        (first.len() as u64, library, entry, (scratch, turn)),
        async |(offset, mut library, entry, held)| {
            let bytes = library.read(&entry, offset, STEP).await?;
            let next = offset + bytes.len() as u64;
            Ok::<_, Failure>((!bytes.is_empty()).then_some((bytes, (next, library, entry, held))))
        },
    );
    Ok((headers, Body::from_stream(stream::iter([Ok(first)]).chain(rest))))
}
