//! The dashboard and `/metrics`, which are served on loopback to whoever has the token.
//!
//! `server` lists the routes, and `access` guards all of them. The page, whose parts are in the
//! folder `page`, polls `state` once a second. Its buttons post to `actions`, or to the route for
//! their subject: `folders`, `holders`, `files`, `settings`, `recovery` or `picker`.
//!
//! The page lays out text that the daemon has written, and formats nothing itself except dates,
//! which it shows in the browser's own time zone.

mod access;
mod actions;
mod address;
mod context;
mod download;
mod files;
mod folders;
mod holders;
mod input;
mod job;
mod matrix;
mod metrics;
mod overview;
mod picker;
mod recovery;
mod reply;
mod server;
mod settings;
mod state;

pub use server::start;
