//! Sends and receives messages and raw bytes on a stream.
//!
//! A message is a frame: its length in four big-endian bytes, then its Protocol Buffers encoding.
//! Deadlines apply to progress and never to total time, so a slow line can finish any transfer.

use std::time::Duration;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use prost::Message;
use tokio::time::{Instant, timeout, timeout_at};

use super::NetError;

/// The longest message. It is enough for a recovery record or a page of a listing.
pub const MAX_FRAME: usize = 1 << 20;
/// A peer has stalled if it does not deliver `MIN_PROGRESS` bytes in this long.
pub const STALL: Duration = Duration::from_secs(40);
const MIN_PROGRESS: usize = 4096;
/// A write has stalled if `WRITE_PIECE` bytes take this long. It is longer than `STALL`, because a
/// writer sees progress only when flow control opens, in steps of hundreds of kilobytes.
const WRITE_STALL: Duration = Duration::from_secs(180);
const WRITE_PIECE: usize = 256 << 10;

/// Fills `buffer`, or fails if the stream ends or stalls first.
pub async fn read_exact(
    stream: &mut (impl AsyncRead + Unpin),
    buffer: &mut [u8],
) -> Result<(), NetError> {
    let mut filled = 0;
    let mut filled_at_last_progress = 0;
    let mut deadline = Instant::now() + STALL;
    while filled < buffer.len() {
        let reading = timeout_at(deadline, stream.read(&mut buffer[filled..]));
        let read = reading.await.map_err(|_| NetError::Stalled)??;
        // A dropped QUIC stream looks like a clean end, so any end before the length is an error.
        if read == 0 {
            return Err(NetError::Broken("the stream ended early".into()));
        }
        filled += read;
        if filled - filled_at_last_progress >= MIN_PROGRESS {
            filled_at_last_progress = filled;
            deadline = Instant::now() + STALL;
        }
    }
    Ok(())
}

/// Writes and flushes `bytes`, or fails if the stream stalls.
pub async fn write_all(
    stream: &mut (impl AsyncWrite + Unpin),
    bytes: &[u8],
) -> Result<(), NetError> {
    for piece in bytes.chunks(WRITE_PIECE) {
        timeout(WRITE_STALL, stream.write_all(piece)).await.map_err(|_| NetError::Stalled)??;
    }
    Ok(timeout(WRITE_STALL, stream.flush()).await.map_err(|_| NetError::Stalled)??)
}

/// Sends one message.
pub async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Message,
) -> Result<(), NetError> {
    let mut frame = (message.encoded_len() as u32).to_be_bytes().to_vec();
    frame.extend(message.encode_to_vec());
    write_all(stream, &frame).await
}

/// Receives one message of at most `limit` bytes. Its length is checked before it is allocated.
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
