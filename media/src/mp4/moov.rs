//! Reads the tracks that a `moov` box describes.

use cadmus_protocol::index::{Track, VideoIndex};

use super::boxes::{self, all, find, full};
use super::{entry, table, write};
use crate::cursor::Cursor;
use crate::source::{Result, Source, broken};

pub(super) fn read_tracks(source: &mut Source, moov: &[u8]) -> Result<Vec<Track>> {
    let (movie_timescale, _) = find(moov, &[b"mvhd"])
        .and_then(timescale_and_rest)
        .filter(|(timescale, _)| *timescale > 0)
        .ok_or_else(|| broken("its movie header (mvhd) is missing or damaged"))?;
    if all(moov, b"trak").count() > VideoIndex::MAX_TRACKS {
        return Err(broken(format!("it has more than {} tracks", VideoIndex::MAX_TRACKS)));
    }
    let fragmented = find(moov, &[b"mvex"]).is_some();
    // Chapter titles and thumbnails are stored as text and video tracks.
    let chapters: Vec<&[u8]> =
        all(moov, b"trak").filter_map(|trak| find(trak, &[b"tref", b"chap"])).collect();
    let is_chapters = |id: u32| chapters.iter().any(|ids| ids.as_chunks().0.contains(&id.to_be_bytes()));
    let mut tracks = Vec::new();
    for trak in all(moov, b"trak") {
        let handler = find(trak, &[b"mdia", b"hdlr"]).and_then(|body| Cursor(body).skip(8)?.array());
        let Some(handler @ (b"vide" | b"soun" | b"sbtl" | b"subt" | b"text" | b"subp")) = handler.as_ref()
        else {
            continue;
        };
        let damaged = || broken("the header of one of its tracks is missing or damaged");
        let tables = find(trak, &[b"mdia", b"minf", b"stbl"]).ok_or_else(damaged)?;
        let descriptions = find(tables, &[b"stsd"]).and_then(|body| body.get(8..)).ok_or_else(damaged)?;
        let mut track = entry::read(handler, descriptions).ok_or_else(damaged)?;
        read_headers(trak, &mut track).ok_or_else(damaged)?;
        if is_chapters(track.id) {
            continue;
        }
        if boxes::children(descriptions).count() > 1 {
            source.warn(format!("track {} changes its format; HLS and seeks use the first one", track.id));
        }
        track.samples = table::read(source, tables, &track)?;
        if let Some(list) = find(trak, &[b"edts", b"elst"]) {
            let edits = read_edits(list).ok_or_else(|| broken("an edit list (elst) is truncated"))?;
            if !apply_edits(&edits, movie_timescale, fragmented, &mut track) {
                source.warn(format!(
                    "track {} has several edits; only the start of the first is used",
                    track.id
                ));
            }
        }
        tracks.push(track);
    }
    Ok(tracks)
}

/// The timescale in a movie or media header, and what follows the duration.
fn timescale_and_rest(body: &[u8]) -> Option<(u32, Cursor<'_>)> {
    let (wide, _, mut cursor) = full(body)?;
    let timescale = cursor.skip(if wide { 16 } else { 8 })?.u32()?;
    cursor.word(wide)?;
    Some((timescale, cursor))
}

fn read_headers(trak: &[u8], track: &mut Track) -> Option<()> {
    let (wide, flags, mut header) = full(find(trak, &[b"tkhd"])?)?;
    track.default = flags & 1 != 0;
    track.id = header.skip(if wide { 16 } else { 8 })?.u32()?;
    header.skip(if wide { 28 } else { 24 })?;
    let mut matrix = [0; 9];
    for value in &mut matrix {
        *value = header.u32()?;
    }
    track.matrix = (track.is_video() && matrix != write::IDENTITY).then_some(matrix);

    let (timescale, mut rest) = timescale_and_rest(find(trak, &[b"mdia", b"mdhd"])?)?;
    track.timescale = timescale;
    let packed = rest.u16()?;
    let code: String =
        [10, 5, 0].iter().map(|shift| char::from(0x60 + (packed >> shift & 0x1f) as u8)).collect();
    track.language = (code != "und" && code.chars().all(|c| c.is_ascii_lowercase())).then_some(code);
    Some(())
}

struct Edit {
    /// In the movie's ticks.
    duration: u64,
    /// In the track's ticks. `None` for an empty edit, which is a delay.
    start: Option<i64>,
}

fn read_edits(list: &[u8]) -> Option<Vec<Edit>> {
    let (wide, _, mut cursor) = full(list)?;
    let count = cursor.u32()?;
    let edit = |_| {
        let duration = cursor.word(wide)?;
        let start = if wide { cursor.u64()? as i64 } else { (cursor.u32()? as i32).into() };
        cursor.skip(4)?;
        Some(Edit { duration, start: (start >= 0).then_some(start) })
    };
    (0..count).map(edit).collect()
}

/// Sets where the track starts and ends. Returns false if there are further edits, which are ignored.
fn apply_edits(edits: &[Edit], movie_timescale: u32, fragmented: bool, track: &mut Track) -> bool {
    let timescale = u128::from(track.timescale);
    let ticks = |duration: u64| {
        let rounded = (u128::from(duration) * timescale + u128::from(movie_timescale / 2))
            / u128::from(movie_timescale);
        i64::try_from(rounded).unwrap_or(i64::MAX)
    };
    let pauses = edits.iter().take_while(|edit| edit.start.is_none());
    let delay = ticks(pauses.fold(0, |sum, edit| edit.duration.saturating_add(sum)));
    let mut shown = edits.iter().filter_map(|edit| Some((edit.start?, edit.duration)));
    let (mut start, duration) = shown.next().unwrap_or((0, 0));
    if track.is_video() {
        // As in ffmpeg, the edit opens with the first frame that starts within it.
        let times = track.samples.iter().map(|sample| sample.presentation);
        start = times.filter(|time| *time >= start).min().unwrap_or(start);
    }
    let single = shown.next().is_none();
    track.edit_offset = delay - start;
    // A fragmented file's list is written before its length is known.
    if single && duration > 0 && !fragmented {
        track.end = start.saturating_add(ticks(duration));
    }
    single
}
