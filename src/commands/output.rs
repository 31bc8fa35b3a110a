//! Results on standard output; warnings on standard error.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::os::fd::AsFd;

use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use super::ending::{Stop, printable};

/// How results are reported.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Text,
    Json,
}

impl Format {
    /// Prints `report` as JSON, or else the lines that `text` makes.
    pub(super) fn print(self, report: &impl Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
        match self {
            Self::Json => print(&serde_json::to_string_pretty(report)?),
            Self::Text => print(&text()),
        }
    }
}

/// Prints `lines`, if there are any, and ends the last.
pub(super) fn print(lines: &str) -> anyhow::Result<()> {
    if lines.is_empty() {
        return Ok(());
    }
    writeln!(io::stdout(), "{}", lines.trim_end()).map_err(|error| write_error("the output", error))
}

/// Prints a line on standard error. A failure is ignored, since there is nowhere to report it.
pub(super) fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&line.to_string()));
}

/// Standard output without its line buffer, for bytes that are not text.
pub(super) fn raw_stdout() -> io::Result<tokio::fs::File> {
    Ok(std::fs::File::from(io::stdout().as_fd().try_clone_to_owned()?).into())
}

pub(super) fn write_error(name: impl Display, error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Stop::OutputClosed.into(),
        _ => anyhow::anyhow!("cannot write {name}: {error}"),
    }
}

/// `value`, or a dash where there is none.
pub(super) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// `share`, from 0 to 1, as a whole percentage.
pub(super) fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

/// `1 file`, `2 files`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Labelled values, one to a line.
pub(super) fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let rows = fields.into_iter().map(|(label, value)| [label.to_owned(), value]).collect();
    Table { alignment: [Align::Left; 2], rows }.to_string()
}

#[derive(Clone, Copy)]
pub(super) enum Align {
    Left,
    Right,
}

/// Columns as wide as their widest cell.
pub(super) struct Table<const N: usize> {
    alignment: [Align; N],
    rows: Vec<[String; N]>,
}

impl<const N: usize> Table<N> {
    pub(super) fn new(columns: [(&str, Align); N]) -> Self {
        Self {
            alignment: columns.map(|column| column.1),
            rows: vec![columns.map(|column| column.0.to_owned())],
        }
    }

    pub(super) fn push(&mut self, row: [String; N]) {
        self.rows.push(row.map(|cell| printable(&cell)));
    }
}

/// A table of nothing but its heading is shown as nothing.
impl<const N: usize> Display for Table<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths: [usize; N] =
            std::array::from_fn(|column| self.rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
        for row in self.rows.iter().filter(|_| self.rows.len() > 1) {
            let cells = row.iter().zip(widths).zip(self.alignment).map(|((cell, width), alignment)| {
                let padding = " ".repeat(width - cell.width());
                match alignment {
                    Align::Left => format!("{cell}{padding}"),
                    Align::Right => format!("{padding}{cell}"),
                }
            });
            writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_by_the_width_that_a_terminal_shows() {
        let mut table = Table::new([("NAME", Align::Left), ("SIZE", Align::Right)]);
        assert_eq!(table.to_string(), "");
        table.push(["東京物語".to_owned(), "1".to_owned()]);
        table.push(["a\nb".to_owned(), "12345".to_owned()]);
        assert_eq!(table.to_string(), "NAME       SIZE\n東京物語      1\na\\nb      12345\n");
    }
}
