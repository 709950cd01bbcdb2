//! Sending answers and refusals, and turning errors into refusals.

use std::io;

use crate::format::FormatError;
use crate::format::pb::{self, RefusalCode, reply::Answer};
use crate::net::{NetError, Stream, wire};
use crate::store::disk::is_full;

/// The answer to a request that succeeded and has nothing to return.
pub(super) const DONE: Answer = Answer::Done(pb::Nothing {});

/// Why a request was not served.
#[derive(Debug)]
pub(super) enum Failure {
    /// The caller is sent this refusal. The text is shown to the caller's user, so it speaks of
    /// the holder as "it".
    Refuse(RefusalCode, String),
    /// The stream is broken, or is in a state where a refusal cannot be sent.
    Stream,
}

pub(super) fn refuse<T>(code: RefusalCode, detail: &str) -> Result<T, Failure> {
    Err(Failure::Refuse(code, detail.into()))
}

pub(super) async fn reply(stream: &mut Stream, answer: Answer) -> Result<(), Failure> {
    Ok(wire::send(stream, &pb::Reply { answer: Some(answer) }).await?)
}

/// Ends a request: sends its refusal, if it has one, and closes the stream if that still works.
pub(super) async fn finish_request(stream: &mut Stream, outcome: Result<(), Failure>) {
    match outcome {
        Ok(()) => {}
        Err(Failure::Refuse(code, detail)) => {
            let refusal = pb::Refusal { code: code.into(), detail };
            let _ = reply(stream, Answer::Refusal(refusal)).await;
        }
        Err(Failure::Stream) => return,
    }
    wire::close(stream).await;
}

impl From<NetError> for Failure {
    fn from(_: NetError) -> Self {
        Self::Stream
    }
}

impl From<FormatError> for Failure {
    fn from(error: FormatError) -> Self {
        let code = match error {
            FormatError::Newer { .. } => RefusalCode::Unsupported,
            _ => RefusalCode::Invalid,
        };
        Self::Refuse(code, error.to_string())
    }
}

/// An I/O error names local paths, so it is logged here and the caller gets only a summary.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        tracing::debug!("cannot serve a request: {error}");
        if is_full(&error) {
            Self::Refuse(RefusalCode::Full, "its disk is full".into())
        } else {
            Self::Refuse(RefusalCode::Unavailable, "its storage is missing or failing".into())
        }
    }
}
