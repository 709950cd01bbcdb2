//! Sending fragments to holders.
//!
//! `planner` asks the placement policy what each online holder should get, and `queues` puts that
//! in order. `uploader` is the task that keeps the holders busy, and `sender` sends one fragment.

mod batch;
mod planner;
mod queues;
mod sender;
mod slow;
mod uploader;

pub use sender::Sender;
pub use uploader::Uploader;
