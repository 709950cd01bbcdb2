//! Cuts bytes into chunks, and seals and opens them.
//!
//! To *seal* a chunk is to compress it, if that helps, and then encrypt it. A sealed chunk is:
//!
//! ```text
//! nonce (24 bytes) | encrypted payload | tag (16 bytes)
//! ```
//!
//! The payload is one byte that names the encoding, and then the raw or compressed bytes.
//!
//! Invariant: sealing is deterministic for one version of zstd. That lets an owner make a pack
//! again from its files, and not keep a copy.

use std::borrow::Cow;
use std::cell::RefCell;

use fastcdc::v2020::{Normalization, cut_gear, select_masks};
use zstd::zstd_safe;

use super::cipher::{NONCE_LENGTH, TAG_LENGTH};
use super::{ChunkId, FormatError, Result, keys::Keys};

/// The most plain bytes that a chunk of any kind may have.
pub const MAX_PLAIN: usize = 4 << 20;
/// The bytes that sealing adds: the nonce, the encoding byte and the tag.
pub const OVERHEAD: usize = NONCE_LENGTH + 1 + TAG_LENGTH;
/// The zstd compression level.
pub const LEVEL: i32 = 3;

const ENCODING_RAW: u8 = 0;
const ENCODING_ZSTD: u8 = 1;
const DAMAGED: FormatError = FormatError::Damaged("a chunk");

/// Returns the name and version of the compressor. Manifests record it, because another version
/// may compress differently and so fail to reproduce a pack.
pub fn compressor() -> String {
    format!("zstd {}", zstd_safe::version_string())
}

/// Content-defined chunking with FastCDC. The gear table is derived from the phrase, so the chunk
/// boundaries of a known file cannot be predicted without it.
pub struct Chunker {
    gear: [u64; 256],
    /// `gear` shifted left by one bit, which FastCDC uses to hash two bytes in each step.
    shifted_gear: [u64; 256],
    average: usize,
}

impl Chunker {
    /// Makes a chunker whose chunks are from a quarter of `average` to three times it in length.
    pub fn new(keys: &Keys, average: usize) -> Self {
        let gear = keys.gear_table();
        Self { gear, shifted_gear: gear.map(|value| value << 1), average }
    }

    /// The length of the longest chunk that this chunker cuts.
    pub fn max(&self) -> usize {
        3 * self.average
    }

    /// Returns the length of the first chunk of `bytes`. The caller must pass at least `max()`
    /// bytes, or all that remain of the input; otherwise the cut may come too early.
    pub fn cut(&self, bytes: &[u8]) -> usize {
        let (strict_mask, loose_mask) = select_masks(self.average, Normalization::Level2);
        let min = self.average / 4;
        let (_hash, length) = cut_gear(
            bytes,
            min,
            self.average,
            self.max(),
            strict_mask,
            loose_mask,
            strict_mask << 1,
            loose_mask << 1,
            &self.gear,
            &self.shifted_gear,
        );
        length
    }

    /// Cuts chunks from the start of `bytes`. If `ends_input`, they cover all of it. Otherwise a
    /// tail shorter than `max()` is left uncut, because the bytes to come could move its boundary.
    pub fn split<'a>(&self, mut bytes: &'a [u8], ends_input: bool) -> Vec<&'a [u8]> {
        let mut chunks = Vec::new();
        while !bytes.is_empty() && (ends_input || bytes.len() >= self.max()) {
            let (chunk, rest) = bytes.split_at(self.cut(bytes));
            chunks.push(chunk);
            bytes = rest;
        }
        chunks
    }
}

// A zstd context is costly to set up, so each thread reuses its own.
thread_local! {
    static COMPRESSOR: RefCell<zstd_safe::CCtx<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<zstd_safe::DCtx<'static>> = RefCell::default();
}

/// Compresses `plain` if that saves more than 1/128 of its length, and then encrypts it.
pub fn seal(keys: &Keys, plain: &[u8]) -> Vec<u8> {
    let capacity = OVERHEAD + zstd_safe::compress_bound(plain.len());
    let mut buffer = Vec::with_capacity(capacity);
    // This writes the encoding byte, and before it a placeholder for the nonce.
    buffer.resize(NONCE_LENGTH + 1, ENCODING_ZSTD);
    let is_compressed = may_compress(plain) && append_compressed(&mut buffer, plain);
    if !is_compressed {
        buffer.truncate(NONCE_LENGTH);
        buffer.push(ENCODING_RAW);
        buffer.extend_from_slice(plain);
    }
    encrypt(keys, buffer)
}

/// Compresses `plain` onto the end of `buffer`. Returns true if the result is worth keeping.
fn append_compressed(buffer: &mut Vec<u8>, plain: &[u8]) -> bool {
    let start = buffer.len();
    let mut output = std::io::Cursor::new(buffer);
    output.set_position(start as u64);
    let compressed = COMPRESSOR.with_borrow_mut(|zstd| zstd.compress(&mut output, plain, LEVEL));
    compressed.is_ok_and(|length| length < plain.len() - plain.len() / 128)
}

/// Guesses whether `plain` is worth compressing.
///
/// Photos and films are most of a home computer's bytes, and they do not compress. For a large
/// chunk, compressing a few samples finds that out at a tenth of the cost of compressing it all.
fn may_compress(plain: &[u8]) -> bool {
    const SAMPLES: usize = 8;
    const SAMPLE_LENGTH: usize = 4096;
    const SAMPLE_LEVEL: i32 = 1;
    const MIN_SAMPLED_LENGTH: usize = 256 << 10;
    if plain.len() < MIN_SAMPLED_LENGTH {
        return !plain.is_empty();
    }
    let samples: Vec<&[u8]> =
        plain.chunks_exact(plain.len() / SAMPLES).map(|part| &part[..SAMPLE_LENGTH]).collect();
    let sample = samples.concat();
    let mut output = Vec::with_capacity(zstd_safe::compress_bound(sample.len()));
    COMPRESSOR
        .with_borrow_mut(|zstd| zstd.compress(&mut output, &sample, SAMPLE_LEVEL))
        .is_ok_and(|length| length < sample.len())
}

/// Seals without compressing, so that the result is exactly [`OVERHEAD`] longer than `plain`.
pub fn seal_raw(keys: &Keys, plain: &[u8]) -> Vec<u8> {
    encrypt(keys, [&[0; NONCE_LENGTH][..], &[ENCODING_RAW], plain].concat())
}

/// Takes a placeholder for the nonce followed by a payload. Fills in the nonce, encrypts the
/// payload in place and appends the tag.
fn encrypt(keys: &Keys, mut buffer: Vec<u8>) -> Vec<u8> {
    let (placeholder, payload) = buffer.split_at_mut(NONCE_LENGTH);
    let nonce = keys.nonce(payload);
    placeholder.copy_from_slice(&nonce);
    let encrypted = keys.cipher.encrypt(&nonce, payload);
    #[allow(clippy::expect_used, reason = "the cipher fails only past 256 GiB in one message")]
    let tag = encrypted.expect("a chunk is small");
    buffer.extend_from_slice(tag.as_ref());
    buffer
}

/// Returns the plain bytes of a sealed chunk. It decrypts `sealed` in place, so that a chunk that
/// was not compressed is never copied.
pub fn open<'a>(keys: &Keys, sealed: &'a mut [u8]) -> Result<Cow<'a, [u8]>> {
    let (nonce, rest) = sealed.split_first_chunk_mut::<NONCE_LENGTH>().ok_or(DAMAGED)?;
    let (payload, tag) = rest.split_last_chunk_mut::<TAG_LENGTH>().ok_or(DAMAGED)?;
    let payload = keys.cipher.decrypt(nonce, payload, *tag).ok_or(DAMAGED)?;
    match &*payload {
        [ENCODING_RAW, plain @ ..] => Ok(Cow::Borrowed(plain)),
        [ENCODING_ZSTD, compressed @ ..] => decompress(compressed).map(Cow::Owned),
        [encoding, ..] => {
            Err(FormatError::Newer { what: "a chunk", version: u32::from(*encoding) })
        }
        [] => Err(DAMAGED),
    }
}

/// Opens a chunk and checks that it has the given id. Decryption alone would accept any chunk of
/// the same owner.
pub fn open_as<'a>(keys: &Keys, id: ChunkId, sealed: &'a mut [u8]) -> Result<Cow<'a, [u8]>> {
    let plain = open(keys, sealed)?;
    if keys.chunk_id(&plain) != id {
        return Err(DAMAGED);
    }
    Ok(plain)
}

/// Decompresses one zstd frame. The size that the frame declares is checked against
/// [`MAX_PLAIN`] before any memory is allocated.
pub fn decompress(compressed: &[u8]) -> Result<Vec<u8>> {
    let declared = zstd_safe::get_frame_content_size(compressed).ok().flatten();
    let length = declared.filter(|length| *length <= MAX_PLAIN as u64).ok_or(DAMAGED)?;
    let mut plain = Vec::with_capacity(length as usize);
    DECOMPRESSOR
        .with_borrow_mut(|zstd| zstd.decompress(&mut plain, compressed))
        .map_err(|_| DAMAGED)?;
    Ok(plain)
}
