//! The command line: one module for each command or family of commands.

mod calibrate;
mod cert;
mod ending;
mod get;
mod init;
mod link;
mod load;
mod members;
mod meter;
mod names;
mod node;
mod output;
mod plan;
mod play;
mod put;
mod record;
mod repair;
mod salvage;
mod serve;
mod session;
mod setup;
mod shell;
mod signals;
mod status;
mod unused;
mod upgrade;
mod walk;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
pub(crate) use ending::Ending;
use session::Session;

const AFTER_HELP: &str = "\
Start with `cadmus serve FILE`, and open the address that it prints.

Times are written 250ms, 90s, 1h30m or 1:30:00; rates 800kbit or 4Mbit; sizes 512KiB or 4GB.
Exit status: 0 done, 1 failed, 2 wrong usage, 3 refused by admission control.
Logs go to standard error; set CADMUS_LOG=debug for more.";

/// A striped video server whose admitted streams do not stall
#[derive(Parser)]
#[command(name = "cadmus", version, after_help = AFTER_HELP, max_term_width = 110)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    session: Session,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster in one process, and import files into it
    Serve(serve::Args),
    /// Write the config files and certificates of a new cluster
    Init(init::Args),
    /// Run one node of a cluster, until SIGINT or SIGTERM. SIGHUP reloads its token and HTTPS certificate
    Node(node::Args),
    /// Measure a stopped node again, and store its admission parameters
    Calibrate(calibrate::Args),
    /// Make new tables for a stopped node's disks, where theirs are damaged
    Salvage(salvage::Args),
    /// Import a file, a folder or standard input
    Put(put::Args),
    /// Copy a stored file or directory out, as fast as admitted streams allow
    Get(get::Args),
    /// List a directory
    Ls(names::List),
    /// Show what is known of a file or directory
    Stat(names::Stat),
    /// Make directories, with any parents that they lack
    Mkdir(names::MakeDirectory),
    /// Move or rename a file or directory
    Mv(names::Move),
    /// Remove files or directories
    Rm(names::Remove),
    /// Play a title as an admitted, paced stream
    Play(play::Args),
    /// Record a live source as an admitted stream
    Record(record::Args),
    /// Print a link that lets anyone read one file for a time
    Link(link::Args),
    /// Show nodes, disks, streams, headroom and repair
    Status,
    /// Open many streams, and check every block and its deadline
    Load(load::Args),
    /// Read every stored block, and rewrite bad ones from their other copy
    Check(repair::Check),
    /// Move everything off a node or a disk, while streams play
    Drain(members::Drain),
    /// Strike a node that is down off the cluster
    Forget(members::Forget),
    /// Place files anew, over the disks that there are now
    Restripe(members::Restripe),
    /// Write a checkpoint of the catalog to the disks now
    Checkpoint,
    /// Bring back the library from the disks after the catalog was lost
    Recover(repair::Recover),
    /// Show which nodes run which release, or finish an upgrade
    Upgrade(upgrade::Args),
    /// Issue, renew and revoke certificates
    Cert(cert::Args),
    /// Work things out without a cluster
    #[command(subcommand)]
    Plan(plan::Command),
    /// Print a script with which a shell completes commands and options
    Completions(shell::Completions),
    /// Write a man page for each command
    Man(shell::ManPages),
}

impl Cli {
    /// Reads the process's arguments, or exits with what is wrong with them.
    pub(crate) fn read() -> Self {
        let line = Self::command().get_matches();
        unused::warn_of_unused_options(&line);
        Self::from_arg_matches(&line).unwrap_or_else(|fault| fault.exit())
    }

    /// Whether the command runs a node, which logs more than a client does.
    pub(crate) fn runs_a_server(&self) -> bool {
        matches!(self.command, Command::Serve(_) | Command::Node(_) | Command::Calibrate(_))
    }

    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let Self { command, session } = self;
        let format = session.format();
        match command {
            Command::Serve(args) => serve::run(args).await,
            Command::Init(args) => init::run(args),
            Command::Node(args) => node::run(args, format).await,
            Command::Calibrate(args) => calibrate::run(args, format).await,
            Command::Salvage(args) => salvage::run(args, format),
            Command::Put(args) => session.run(async |client| put::run(client, args, format).await).await,
            Command::Get(args) => session.run(async |client| get::run(client, args).await).await,
            Command::Ls(args) => session.run(async |client| args.run(client, format).await).await,
            Command::Stat(args) => session.run(async |client| args.run(client, format).await).await,
            Command::Mkdir(args) => session.run(async |client| args.run(client).await).await,
            Command::Mv(args) => session.run(async |client| args.run(client).await).await,
            Command::Rm(args) => session.run(async |client| args.run(client).await).await,
            Command::Play(args) => session.run(async |client| play::run(client, args, format).await).await,
            Command::Record(args) => record::run(&session, args).await,
            Command::Link(args) => link::run(&session, args).await,
            Command::Status => session.run(async |client| status::run(client, format).await).await,
            Command::Load(args) => session.run(async |client| load::run(client, args, format).await).await,
            Command::Check(args) => session.run(async |client| args.run(client, format).await).await,
            Command::Drain(args) => session.run(async |client| args.run(client, format).await).await,
            Command::Forget(args) => session.run(async |client| args.run(client, format).await).await,
            Command::Restripe(args) => session.run(async |client| args.run(client, format).await).await,
            Command::Checkpoint => session.run(async |client| repair::checkpoint(client, format).await).await,
            Command::Recover(args) => session.run(async |client| args.run(client, format).await).await,
            Command::Upgrade(args) => {
                session.run(async |client| upgrade::run(client, args, format).await).await
            }
            Command::Cert(args) => cert::run(&session, args).await,
            Command::Plan(command) => command.run(format),
            Command::Completions(args) => args.run(Self::command()),
            Command::Man(args) => args.run(Self::command()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    #[test]
    fn the_arguments_of_every_command_are_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn every_command_in_the_manual_is_accepted() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let pages = fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
        let pages = pages.filter(|page| page.extension().is_some_and(|extension| extension == "md"));
        let manual: String =
            pages.chain([root.join("README.md")]).map(|page| fs::read_to_string(page).unwrap()).collect();
        let blocks = manual.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
        let scripts: String = blocks.map(|block| block.replace("\\\n", " ")).collect();

        let mut accepted = 0;
        for command in scripts.lines().flat_map(|line| line.split('#').take(1)) {
            for part in command.split(['|', ';', '&', '>']).map(|part| part.trim().trim_start_matches("do "))
            {
                if part.starts_with("cadmus ") {
                    Cli::try_parse_from(part.split_whitespace())
                        .unwrap_or_else(|fault| panic!("{part}: {fault}"));
                    accepted += 1;
                }
            }
        }
        assert!(accepted >= 30, "only {accepted} commands were found");
    }
}
