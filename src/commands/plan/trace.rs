//! Frame-size traces: a row for each frame, with its decode time in milliseconds and its size in bytes.

use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use cadmus::config::{ConfigError, read_text};
use cadmus_protocol::{ByteSize, TimedBytes, Timetable};

const LIMIT: ByteSize = ByteSize::mib(256);
/// What a spreadsheet writes for a failed formula. A row that begins with one is no comment.
const FAILED_CELLS: [&str; 7] = ["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"];

/// The frames of a trace, laid end to end as in a file and timed from the first. There is at least one byte.
pub(super) fn read(path: &Path) -> anyhow::Result<Vec<TimedBytes>> {
    let frames =
        parse(&read_text(path, LIMIT)?).map_err(|(line, cause)| ConfigError::at_line(path, line, cause))?;
    if frames.iter().all(|frame| frame.size.0 == 0) {
        bail!("{}: the trace has no frames", path.display());
    }
    Ok(frames)
}

/// The error is a line number and its cause.
fn parse(text: &str) -> Result<Vec<TimedBytes>, (usize, String)> {
    let mut trace = Trace::default();
    for (number, line) in (1..).zip(text.lines()) {
        trace.add(line.trim()).map_err(|cause| (number, cause))?;
    }
    Ok(trace.frames)
}

#[derive(Default)]
struct Trace {
    /// Set by the first row.
    columns: Option<Columns>,
    origin: Option<Duration>,
    frames: Vec<TimedBytes>,
}

#[derive(Clone, Copy)]
struct Columns {
    time: usize,
    size: usize,
    count: usize,
}

impl Trace {
    fn add(&mut self, line: &str) -> Result<(), String> {
        let cells = cells(line);
        let is_comment = line.starts_with('#') && !FAILED_CELLS.iter().any(|cell| line.starts_with(cell));
        // Spreadsheets write `sep=;` at the top, and rows of bare separators at the bottom.
        if is_comment || line.starts_with("sep=") || cells.iter().all(|cell| cell.is_empty()) {
            return Ok(());
        }
        if self.columns.is_none() && cells.iter().all(|cell| !cell.starts_with(|c: char| c.is_ascii_digit()))
        {
            self.columns = Some(heading(&cells)?);
            return Ok(());
        }
        let columns = *self.columns.get_or_insert(Columns { time: 0, size: 1, count: cells.len() });
        let cell = |column: usize| cells.get(column).filter(|cell| !cell.is_empty());
        let (Some(time), Some(size)) = (cell(columns.time), cell(columns.size)) else {
            return Err("a row needs a time in milliseconds and a size in bytes".to_owned());
        };
        // In a comma-separated row, a decimal comma would silently shift the columns.
        if cells.iter().skip(columns.count).any(|cell| !cell.is_empty()) {
            return Err(format!("this row has {} columns, and the first has {}", cells.len(), columns.count));
        }
        let millis = time.replace(',', ".").parse::<f64>().ok();
        let time = millis
            .filter(|millis| (0.0..1e15).contains(millis))
            .map(|millis| Duration::from_micros((millis * 1000.0).round() as u64))
            .ok_or_else(|| format!("`{}` is not a time in milliseconds", brief(time)))?;
        // `90000.0` is a whole number, while the point of `90.000` may mark thousands.
        let whole = size.strip_suffix(".0").unwrap_or(size);
        let size: u32 =
            whole.parse().map_err(|_| format!("`{}` is not a frame's size in bytes", brief(size)))?;
        let before = self.frames.last();
        let due = time.checked_sub(*self.origin.get_or_insert(time));
        let due = due
            .filter(|due| before.is_none_or(|before| before.due <= *due))
            .ok_or("the time goes back; rows are in the order of decoding")?;
        if due > Timetable::MAX_DURATION {
            return Err("a title lasts at most 10 days".to_owned());
        }
        let offset = before.map_or(0, |before| before.offset + before.size.0);
        self.frames.push(TimedBytes { offset, size: ByteSize(size.into()), due });
        Ok(())
    }
}

/// Semicolons and tabs take precedence as separators. In a row that has them, a comma is a decimal comma.
fn cells(line: &str) -> Vec<&str> {
    match [';', '\t', ','].into_iter().find(|separator| line.contains(*separator)) {
        Some(separator) => line.split(separator).map(|cell| cell.trim().trim_matches('"').trim()).collect(),
        None => line.split_whitespace().collect(),
    }
}

fn heading(cells: &[&str]) -> Result<Columns, String> {
    let named = |matches: fn(&str) -> bool| cells.iter().position(|cell| matches(&cell.to_lowercase()));
    let time = named(|name| name == "time" || name.trim_end_matches([')', ']']).ends_with("ms"));
    let size = named(|name| name == "size" || name.contains("byte"));
    match (time, size) {
        (Some(time), Some(size)) => Ok(Columns { time, size, count: cells.len() }),
        _ => Err("the heading must name the columns time_ms and bytes".to_owned()),
    }
}

fn brief(cell: &str) -> String {
    cell.chars().take(40).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_a_trace_gives_the_same_frames() {
        for text in [
            "time_ms,bytes,key\n0,700,1\n40,30,0\n",
            "0 700\n40   30",
            "0.0,700.0\n40.0,30.0",
            "sep=;\r\n\"Time (ms)\";\"Size\"\r\n0,0;700\r\n40,0;30\r\n;\r\n",
            "# from the encoder\nBytes\tTIME_MS\n700\t1000\n\n30\t1040\n",
        ] {
            let frames = parse(text).unwrap();
            let frames: Vec<_> =
                frames.iter().map(|frame| (frame.offset, frame.size.0, frame.due.as_millis())).collect();
            assert_eq!(frames, [(0, 700, 0), (700, 30, 40)], "{text}");
        }
    }

    #[test]
    fn a_bad_row_is_named_by_its_line() {
        for (text, line, cause) in [
            ("time_ms,bytes\n0,10\n40,ten\n", 3, "`ten` is not"),
            ("0,10\n\n-40,10\n", 3, "`-40` is not"),
            ("0,10\nNaN,10\n", 2, "`NaN` is not"),
            ("0,10\n#DIV/0!,10\n", 2, "`#DIV/0!` is not"),
            ("0,90.000\n", 1, "`90.000` is not"),
            ("0,10\n80,10\n40,10\n", 3, "goes back"),
            ("0,10\n40\n", 2, "needs a time"),
            ("0,10\n,10\n", 2, "needs a time"),
            ("0,10\n40,5,10\n", 2, "3 columns"),
            ("time_s,bytes\n0,10\n", 1, "time_ms and bytes"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.0 == line && error.1.contains(cause), "{text}: {error:?}");
        }
    }

    #[test]
    fn a_mutated_trace_is_refused_by_line_or_keeps_its_frames_in_order() {
        let seeds = [
            "time_ms,bytes,key\n0,700,1\n40,30,0\n",
            "sep=;\n\"Size\";\"Time (ms)\"\n7.0;0,5\n# a\n3;40",
            "0 7\n4 3",
        ];
        cadmus_fuzz::text(2000, &seeds, |text| {
            let frames = parse(text).inspect_err(|(line, _)| assert!(*line <= text.lines().count()));
            frames
                .inspect(|frames| assert!(frames.is_sorted_by_key(|frame| (frame.due, frame.offset))))
                .is_ok()
        });
    }
}
