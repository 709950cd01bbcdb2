//! Answering friends: access, quota, proofs and delayed deletion.

mod admission;
pub mod disk;
mod gate;
mod handler;
mod housekeeping;
mod receive;

use std::io;

pub use gate::Holder;
pub use handler::RequestHandler;

use crate::format::pb::{self, RefusalCode};
use crate::format::{FormatError, Identity, signed::Certificate};
use crate::net::NetError;
use crate::store::disk::is_full;

/// Who is asking, and about whose shelf. Only the gate and a disk's owner make one.
#[derive(Clone)]
struct Caller {
    certificate: Certificate,
    signed: pb::Signed,
    owner: Identity,
    quota: u64,
    /// The parts of an account that the desk does not know.
    account: pb::Account,
}

impl Caller {
    fn is_guardian(&self) -> bool {
        self.certificate.identity != self.owner
    }
}

#[derive(Debug)]
enum Failure {
    Refuse(RefusalCode, String),
    /// There is nobody left to tell.
    Stream,
}

fn refuse<T>(code: RefusalCode, detail: &str) -> Result<T, Failure> {
    Err(Failure::Refuse(code, detail.into()))
}

impl From<NetError> for Failure {
    fn from(_: NetError) -> Self {
        Self::Stream
    }
}

impl From<FormatError> for Failure {
    fn from(error: FormatError) -> Self {
        let code = if matches!(error, FormatError::Newer { .. }) {
            RefusalCode::Unsupported
        } else {
            RefusalCode::Invalid
        };
        Self::Refuse(code, error.to_string())
    }
}

/// The cause, with its paths, is for this machine's user and not for the friend.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        tracing::debug!("cannot serve a request: {error}");
        match is_full(&error) {
            true => Self::Refuse(RefusalCode::Full, "its disk is full".into()),
            false => {
                Self::Refuse(RefusalCode::Unavailable, "its storage is missing or failing".into())
            }
        }
    }
}
