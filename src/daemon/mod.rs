//! Wiring: a node's parts put together, its locks, and the control socket.

mod alerts;
pub mod api;
pub mod control;
pub mod doctor;
pub mod lock;
mod node;
pub mod run;
pub mod setup;
mod sheet;

use std::io;

use serde::{Deserialize, Serialize};

pub use node::Node;

use crate::format::{code::CodeError, phrase::PhraseError};
use crate::net::handle::StartError;
use crate::owner;
use crate::store::settings::SettingsError;

/// A command's failure as its user meets it, on either side of the control socket.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub message: String,
    /// What was typed or set is at fault.
    pub is_usage: bool,
}

impl Failure {
    pub fn new(message: impl ToString) -> Self {
        Self { message: message.to_string(), is_usage: false }
    }

    pub fn usage(message: impl ToString) -> Self {
        Self { message: message.to_string(), is_usage: true }
    }
}

impl From<owner::Error> for Failure {
    fn from(error: owner::Error) -> Self {
        Self { message: error.to_string(), is_usage: error.is_usage() }
    }
}

macro_rules! failure_from {
    ($($error:ty => $make:ident),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::$make(error)
            }
        }
    )*};
}

failure_from!(io::Error => new, serde_json::Error => new, StartError => new, SettingsError => usage, PhraseError => usage, CodeError => usage);
