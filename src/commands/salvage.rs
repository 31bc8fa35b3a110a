//! `cadmus salvage`: makes new tables for the disks of a stopped node whose tables are damaged.

use std::path::PathBuf;

use anyhow::Result;
use cadmus::config::NodeConfig;
use serde_json::json;

use super::output::{Format, counted};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The config file of a node that is not running
    #[arg(value_name = "CONFIG")]
    file: PathBuf,
}

pub(super) fn run(args: Args, format: Format) -> Result<()> {
    let config = NodeConfig::load(&args.file)?;
    // Reading a damaged page can panic, which is caught and only ends the reading of that page.
    let usual_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|panic| tracing::debug!("{panic}")));
    let salvaged = cadmus::node::salvage(&config);
    std::panic::set_hook(usual_hook);
    let salvaged = salvaged?;

    let disks = salvaged.iter().map(|(number, salvage)| {
        json!({
            "number": number,
            "pieces": salvage.pieces,
            "blocks": salvage.blocks,
            "damaged_tables": salvage.damaged_tables.to_string_lossy(),
        })
    });
    format.print(&json!({ "disks": Vec::from_iter(disks) }), || {
        let mut text = String::new();
        for (number, salvage) in &salvaged {
            text += &format!(
                "{number}: kept {} of {}; the damaged tables are in {}\n",
                counted(salvage.blocks, "block"),
                counted(salvage.pieces, "piece"),
                salvage.damaged_tables.display()
            );
        }
        text + if salvaged.is_empty() {
            "no disk of this node has damaged tables"
        } else {
            "start the node and run `cadmus check`, which rewrites what is missing from the other copies"
        }
    })
}
