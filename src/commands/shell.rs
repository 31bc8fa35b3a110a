//! `completions` and `man`: what a shell and `man` need to know of the command line.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

use super::output::print;

#[derive(clap::Args)]
pub(super) struct Completions {
    /// The shell that is to read it
    #[arg(ignore_case = true)]
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self, mut cli: Command) -> Result<()> {
        // The generator panics if a write fails, so it does not get standard output itself.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "cadmus", &mut script);
        print(&String::from_utf8(script)?)
    }
}

#[derive(clap::Args)]
pub(super) struct ManPages {
    /// The folder to write into, such as ~/.local/share/man/man1
    dir: PathBuf,
}

impl ManPages {
    pub(super) fn run(self, cli: Command) -> Result<()> {
        let written = fs::create_dir_all(&self.dir).and_then(|()| clap_mangen::generate_to(cli, &self.dir));
        written.with_context(|| format!("cannot write the pages in {}", self.dir.display()))
    }
}
