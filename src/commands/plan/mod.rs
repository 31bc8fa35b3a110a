//! `plan`: what the server's own code makes of a title, with no cluster.

mod smooth;
mod trace;

use super::output::Format;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show how many blocks of a title are displayed, and how many are read, in each cycle
    Smooth(smooth::Args),
}

impl Command {
    pub(super) fn run(self, format: Format) -> anyhow::Result<()> {
        match self {
            Self::Smooth(args) => smooth::run(args, format),
        }
    }
}
