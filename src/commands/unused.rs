//! Options that the rest of a command line leaves without effect.
//!
//! They get a warning and not an error, since the result is right and a script may pass `-c` and `--json` to every
//! command.

use std::ffi::OsStr;

use clap::ArgMatches;
use clap::parser::ValueSource;

use super::output::note;

/// Says that `option` changes nothing, and in which `case`.
pub(super) fn warn(option: &str, case: &str) {
    note(format_args!("warning: {option} has no effect {case}"));
}

/// Warns of the options that the command line alone shows to have no effect. Each command warns of those that depend on
/// a file.
pub(super) fn warn_of_unused_options(line: &ArgMatches) {
    let Some((command, options)) = line.subcommand() else { return };
    let on_this = format!("on `cadmus {command}`");
    let has_no_report = match command {
        "serve" | "init" | "completions" => true,
        "node" => !is_given(options, "check"),
        _ => false,
    };
    if has_no_report {
        warn_if_given(options, &["json"], &on_this);
    }
    let is_no_client =
        ["serve", "init", "node", "calibrate", "plan", "completions", "man"].contains(&command);
    if is_no_client && is_given(options, "client_file") {
        warn("--config", &on_this);
    }
    match (command, options.subcommand()) {
        ("init", _) if is_given(options, "keys_only") => {
            let settings = ["port", "cycle", "link_rate", "emulate_disk", "tls_cert", "tls_key"];
            warn_if_given(options, &settings, "with --keys-only");
        }
        ("node", _) if is_given(options, "check") => {
            warn_if_given(options, &["adopt_empty_disks"], "with --check");
        }
        ("plan", Some(("capacity", options))) => warn_of_capacity(options),
        _ => {}
    }
}

fn warn_of_capacity(options: &ArgMatches) {
    if !is_given(options, "rate") {
        warn_if_given(options, &["length"], "without --rate");
    }
    let compared = options.get_raw("compare").and_then(|mut values| values.next()).and_then(OsStr::to_str);
    let compared = compared.unwrap_or_default().to_ascii_lowercase();
    let compared = compared.trim_end_matches('s');
    let varied: &[&str] = match compared {
        "order" => &["order"],
        "layout" => &["layout"],
        "zone" => &["zones", "full"],
        "cycle" => &["cycle", "sets"],
        _ => &[],
    };
    warn_if_given(options, varied, &format!("with --compare {compared}s"));
    if compared != "cycle" {
        warn_if_given(options, &["start_within"], "without --compare cycles");
    }
}

fn warn_if_given(options: &ArgMatches, ids: &[&str], case: &str) {
    for id in ids.iter().filter(|id| is_given(options, id)) {
        warn(&format!("--{}", id.replace('_', "-")), case);
    }
}

fn is_given(options: &ArgMatches, id: &str) -> bool {
    options.value_source(id) == Some(ValueSource::CommandLine)
}
