//! Frames and raw bytes on a stream, under a deadline on progress and never on total time.

use std::time::Duration;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use prost::Message;
use tokio::time::{Instant, timeout, timeout_at};

use super::NetError;

/// Fits a recovery record or a page of a listing.
pub const MAX_FRAME: usize = 1 << 20;
/// A peer must deliver `PROGRESS` bytes in this long.
pub const STALL: Duration = Duration::from_secs(40);
const PROGRESS: usize = 4096;
/// A writer sees progress only as flow control opens, in steps of hundreds of kilobytes.
const WRITE_STALL: Duration = Duration::from_secs(180);

pub async fn read_exact(
    stream: &mut (impl AsyncRead + Unpin),
    buffer: &mut [u8],
) -> Result<(), NetError> {
    let (mut filled, mut mark, mut deadline) = (0, 0, Instant::now() + STALL);
    while filled < buffer.len() {
        match timeout_at(deadline, stream.read(&mut buffer[filled..]))
            .await
            .map_err(|_| NetError::Stalled)??
        {
            // A dropped QUIC stream looks like a clean end, so only lengths say when a message is whole.
            0 => return Err(NetError::Broken("the stream ended early".into())),
            read => filled += read,
        }
        if filled - mark >= PROGRESS {
            (mark, deadline) = (filled, Instant::now() + STALL);
        }
    }
    Ok(())
}

pub async fn write_all(
    stream: &mut (impl AsyncWrite + Unpin),
    bytes: &[u8],
) -> Result<(), NetError> {
    for piece in bytes.chunks(256 << 10) {
        timeout(WRITE_STALL, stream.write_all(piece)).await.map_err(|_| NetError::Stalled)??;
    }
    Ok(timeout(WRITE_STALL, stream.flush()).await.map_err(|_| NetError::Stalled)??)
}

pub async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Message,
) -> Result<(), NetError> {
    let mut frame = (message.encoded_len() as u32).to_be_bytes().to_vec();
    frame.extend(message.encode_to_vec());
    write_all(stream, &frame).await
}

/// The declared length is checked before anything is allocated.
pub async fn receive<M: Message + Default>(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Result<M, NetError> {
    let mut length = [0; 4];
    read_exact(stream, &mut length).await?;
    let length = u32::from_be_bytes(length) as usize;
    if length > limit {
        return Err(NetError::Unexpected("an oversized message"));
    }
    let mut bytes = vec![0; length];
    read_exact(stream, &mut bytes).await?;
    M::decode(&bytes[..]).map_err(|_| NetError::Unexpected("a message that cannot be read"))
}

/// Ends a stream without cutting off what is still on its way.
pub async fn close(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    let _ = timeout(STALL, stream.close()).await;
}
