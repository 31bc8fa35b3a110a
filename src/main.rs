//! The `cadmus` command.

mod commands;

use std::io::{self, IsTerminal, Write};

use tracing_subscriber::EnvFilter;

use crate::commands::{Cli, Ending};

/// TLS allocates 16 KiB for each record, which the C library's allocator serves from its slow path.
#[cfg(not(test))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The libraries whose own logs say nothing that an operator can act on.
const QUIET: &str = "openraft=off,quinn=error,quinn_proto=error,quinn_udp=error,actix_server=warn";

fn main() {
    let cli = Cli::read();
    start_logging(if cli.runs_a_server() { "info" } else { "warn" });
    let system = actix_rt::System::new();
    let ending = Ending::from(system.block_on(cli.run()));
    if let Some(message) = &ending.message {
        let _ = writeln!(io::stderr(), "cadmus: {message}");
    }
    // Dropping the system would wait for a thread that is blocked on standard input or a full pipe.
    std::process::exit(ending.status);
}

fn start_logging(level: &str) {
    let filter =
        EnvFilter::try_from_env("CADMUS_LOG").unwrap_or_else(|_| EnvFilter::new(format!("{level},{QUIET}")));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(false)
        .log_internal_errors(false)
        .init();
}
