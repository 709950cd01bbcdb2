//! Every command and flag, with its help.
//!
//! clap shows the doc comments in this folder as the help text, so changing one changes what users
//! see. `plan` and `simulate` declare their flags beside their code.

mod command;
mod options;
mod subcommands;

pub use command::{Cli, Command};
pub use options::{FolderFlags, Prune, Rescue, Restore, When};
pub use subcommands::{
    DiskCommand, FolderCommand, FriendCommand, GroupCommand, HostingCommand, HouseholdCommand,
    ServiceCommand,
};
