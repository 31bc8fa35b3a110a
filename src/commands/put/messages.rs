//! What `put` and `record` tell the user of a stored file.

use anyhow::anyhow;
use cadmus::Imported;
use cadmus_protocol::{Copies, Entry, Error, TimeSpan};

use crate::commands::output::note;
use crate::commands::unused;

pub(super) fn warn_of_unapplied(options: impl IntoIterator<Item = &'static str>) {
    for option in options {
        unused::warn(option, "on files that are already there; --force stores them again");
    }
}

pub(in crate::commands) fn with_force_hint(error: Error) -> anyhow::Error {
    match error {
        Error::AlreadyExists(_) => anyhow!("{error}; --force replaces it"),
        _ => error.into(),
    }
}

pub(super) fn warn(Imported { entry, warnings, .. }: &Imported) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {}: {warning}", entry.path)));
}

pub(in crate::commands) fn summary(entry: &Entry) -> String {
    let Some(file) = &entry.file else { return entry.path.to_string() };
    let kind = match &file.media {
        Some(media) => format!("{} at {}", TimeSpan(media.duration), media.rates.mean),
        None => "plain file".to_owned(),
    };
    let copies = match file.data.layout.copies() {
        Copies::One => "one copy",
        Copies::Two => "two copies",
    };
    format!("stored {}: {}, {kind}, {copies}", entry.path, file.data.size)
}
