//! `plan`: what the server's own code makes of a title or of some hardware, with no cluster.

mod bounds;
mod calibration;
mod capacity;
mod chart;
mod comparison;
mod smooth;
mod summary;
mod title;
mod trace;

use super::output::Format;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show how many blocks of a title are displayed, and how many are read, in each cycle
    Smooth(smooth::Args),
    /// Show how many streams some hardware will carry, and which resource is the limit
    Capacity(Box<capacity::Args>),
    /// Show the block, buffer and wait that one disk's streams need with each number of sorting sets, in closed form
    Bounds(bounds::Args),
}

impl Command {
    pub(super) fn run(self, format: Format) -> anyhow::Result<()> {
        match self {
            Self::Smooth(args) => smooth::run(args, format),
            Self::Capacity(args) => capacity::run(&args, format),
            Self::Bounds(args) => bounds::run(&args, format),
        }
    }
}
