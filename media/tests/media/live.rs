//! The plan of a recording that follows its journal, and the playlists that list a part of it.

use std::sync::Arc;
use std::time::Duration;

use cadmus_media::hls::{Extent, LivePlan, MASTER, PlanningWork, Presentation};
use cadmus_media::journal::{Indexer, Replay};

use crate::broadcast::{SECOND, Writer};
use crate::ffmpeg::generate;
use crate::journal::fragmented_clip;
use crate::player::{body, playlist, segments};

/// Records `file` in parts of `step`, and checks each update against a plan of the whole journal so far.
///
/// A gateway that joins late makes the second kind, so all gateways give the same names to the same bytes.
fn follow(file: &[u8], step: usize) -> Vec<PlanningWork> {
    let mut indexer = Indexer::default();
    let mut replay = Replay::default();
    let mut plan = LivePlan::default();
    let mut work = Vec::new();
    for (number, part) in file.chunks(step).map(Some).chain([None]).enumerate() {
        let ended = part.is_none();
        let journal = match part {
            Some(part) => indexer.push(part),
            None => indexer.finish(),
        };
        replay.push(&journal).unwrap();
        plan.push(&journal).unwrap();
        let Ok(index) = replay.index() else { continue };
        work.push(plan.update(ended).unwrap());
        let afresh = Presentation::live(Arc::new(index), ended).unwrap();
        let contents = |planned: &Presentation| {
            let segments = Vec::from_iter((0..).map_while(|number| planned.main_segment(number)));
            (playlist(planned, MASTER), playlist(planned, "main.m3u8"), planned.main_header(), segments)
        };
        assert_eq!(
            plan.presentation().map(contents),
            afresh.as_ref().map(contents),
            "part {number} of {step}"
        );
    }
    assert!(plan.presentation().is_some());
    work
}

#[test]
fn a_plan_that_follows_a_journal_is_the_plan_of_all_of_it() {
    let jumping = Writer::new().play((1 << 33) - 4 * SECOND, 9).play(7200 * SECOND, 7).bytes;
    let damaged = [&jumping[..500 * 188], &[0x13; 333], &jumping[610 * 188 + 50..]].concat();
    let reordered = include_bytes!("../seeds/h264.ts").repeat(9);
    let restarted = include_bytes!("../seeds/fragmented.mp4").repeat(12);
    for file in [jumping, damaged, reordered, restarted, fragmented_clip()] {
        for parts in [3, 17, 120] {
            follow(&file, file.len() / parts);
        }
    }
}

#[test]
fn an_update_goes_over_the_last_seconds_however_long_the_recording_is() {
    for (file, seconds) in [(Writer::new().play(0, 60).bytes, 60), (fragmented_clip().repeat(4), 64)] {
        let work = follow(&file, file.len() / seconds);
        // Both have about 72 samples in a second, and segments of two seconds.
        assert!(work[10..].iter().all(|work| work.samples < 4 * 72 && work.segments <= 5), "{work:?}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn the_plan_of_an_encoders_output_is_extended_and_not_made_again() {
    let folder = tempfile::tempdir().unwrap();
    for (name, options) in [
        ("reordered.ts", "-c:a aac"),
        ("open_groups.ts", "-x264-params open-gop=1:b-adapt=0 -c:a libmp3lame"),
        ("fragments.mp4", "-c:a aac -movflags frag_keyframe+empty_moov"),
        ("short_fragments.mp4", "-movflags empty_moov+negative_cts_offsets -frag_duration 300000"),
    ] {
        let options = format!("-vf loop=4:150 -c:v libx264 -preset veryfast -g 25 -af apad -t 30 {options}");
        let file = std::fs::read(generate(folder.path(), name, &options).path).unwrap();
        let work = follow(&file, file.len() / 60);
        assert!(work[work.len() / 2..].iter().all(|work| work.samples < 4 * 72), "{name}: {work:?}");
    }
}

/// Thirty segments of two seconds, with a jump of the clock before the sixth, and a second that is in none yet.
fn minute() -> LivePlan {
    let mut plan = LivePlan::default();
    let feed = Writer::new().play(0, 10).play(7200 * SECOND, 51).bytes;
    plan.push(&Indexer::default().push(&feed)).unwrap();
    plan.update(false).unwrap();
    plan
}

fn listed(plan: &LivePlan, window: Option<u64>, is_delta: bool) -> String {
    let extent = Extent { window: window.map(Duration::from_secs), is_delta };
    let resource = plan.presentation().unwrap().resource_within("main.m3u8", "", extent).unwrap();
    String::from_utf8(body(&resource, &[])).unwrap()
}

#[test]
fn a_delta_update_lists_the_last_six_target_durations() {
    let plan = minute();
    let whole = listed(&plan, None, false);
    assert!(whole.contains("CAN-SKIP-UNTIL=12.0\n") && !whole.contains("X-SKIP"), "{whole}");
    assert_eq!(segments(&whole).len(), 30);
    let delta = listed(&plan, None, true);
    let tags = ["VERSION:9\n", "TYPE:EVENT\n", "MEDIA-SEQUENCE:0\n", "SKIP:SKIPPED-SEGMENTS=24\n"];
    assert!(tags.iter().all(|tag| delta.contains(tag)), "{delta}");
    assert_eq!(segments(&delta), segments(&whole)[24..]);
}

#[test]
fn a_window_slides_and_keeps_three_target_durations_at_least() {
    let plan = minute();
    let whole = listed(&plan, None, false);
    for (window, first, jumps) in [(0, 27, 1), (20, 20, 1), (50, 5, 0), (3600, 0, 0)] {
        let text = listed(&plan, Some(window), false);
        let tags = format!("MEDIA-SEQUENCE:{first}\n#EXT-X-DISCONTINUITY-SEQUENCE:{jumps}\n");
        assert!(text.contains(&tags) && !text.contains("PLAYLIST-TYPE"), "{text}");
        assert_eq!(segments(&text), segments(&whole)[first..]);
    }
    assert!(listed(&plan, Some(20), true).contains("SKIPPED-SEGMENTS=4\n"));
}
