//! The real files, and ffmpeg as the judge of what they hold.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use cadmus_protocol::index::VideoIndex;
use serde_json::Value;

/// A file on disk and its index.
pub(crate) struct Title {
    pub(crate) path: PathBuf,
    pub(crate) name: String,
    pub(crate) index: Arc<VideoIndex>,
    pub(crate) warnings: Vec<String>,
}

impl Title {
    pub(crate) fn open(path: PathBuf) -> Self {
        let name = path.file_name().unwrap().to_string_lossy().into_owned();
        let found = cadmus_media::inspect(&mut File::open(&path).unwrap(), Some(&path)).unwrap();
        let index = found.index.unwrap_or_else(|| panic!("{name} has no index: {:?}", found.warnings));
        Self { path, name, index: Arc::new(index), warnings: found.warnings }
    }
}

/// Every file in `../shared/media`.
pub(crate) fn shared_titles() -> Vec<Title> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/media");
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| !path.ends_with("README.md"));
    paths.sort();
    assert!(paths.len() >= 35);
    paths.into_iter().map(Title::open).collect()
}

/// Runs `check` on each title, and fails with all of the complaints.
pub(crate) fn check_all(titles: &[Title], check: impl Fn(&Title) -> Result<(), String>) {
    let complain = |title: &Title| check(title).err().map(|cause| format!("{}: {cause}", title.name));
    let complaints: Vec<_> = titles.iter().filter_map(complain).collect();
    assert!(complaints.is_empty(), "\n{}", complaints.join("\n"));
}

/// Returns the formatted complaint unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($complaint:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err(format!($($complaint)*));
        }
    };
}
pub(crate) use ensure;

/// The standard output of a command that must succeed.
pub(crate) fn output(command: &mut Command) -> Result<String, String> {
    let output = command.output().expect("ffmpeg and ffprobe are installed");
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// What ffprobe says of `path` when given `options`.
pub(crate) fn probe(path: &Path, options: &str) -> Result<Value, String> {
    let json = output(
        Command::new("ffprobe").args(["-v", "error", "-of", "json"]).args(options.split(' ')).arg(path),
    )?;
    Ok(serde_json::from_str(&json).unwrap())
}

/// A number that ffprobe wrote as text.
pub(crate) fn number(value: &Value) -> Option<f64> {
    value.as_str()?.parse().ok()
}

/// Files that ffmpeg makes in `folder`, for the codecs and layouts that the shared ones lack.
pub(crate) fn generated_titles(folder: &Path) -> Vec<Title> {
    const H264: &str = "-c:v libx264 -preset veryfast -g 25";
    const RECIPES: &[(&str, &str, &str)] = &[
        ("late_audio.mp4", H264, "-af asetpts=PTS+0.7/TB"),
        ("open_groups.mp4", H264, "-x264-params open-gop=1:b-adapt=0 -movflags negative_cts_offsets"),
        (
            "one_key.mp4",
            "-c:v libx264 -preset veryfast -g 1000",
            "-frag_duration 300000 -movflags empty_moov",
        ),
        ("aac.mov", H264, "-c:a aac"),
        ("mp3.mp4", H264, "-c:a libmp3lame"),
        ("eac3.mkv", H264, "-c:a eac3"),
        ("hevc_flac.mkv", "-c:v libx265 -preset ultrafast -g 25 -x265-params log-level=error", "-c:a flac"),
        ("av1_mp3.mkv", "-c:v libaom-av1 -cpu-used 8 -usage realtime -g 25", "-c:a libmp3lame"),
        ("vp9_opus.webm", "-c:v libvpx-vp9 -deadline realtime -g 25 -pix_fmt yuv420p10le", "-c:a libopus"),
        ("open_groups.ts", H264, "-x264-params open-gop=1:b-adapt=0 -c:a libmp3lame"),
        ("camcorder.m2ts", H264, "-c:a ac3"),
        ("program.mpg", "-c:v mpeg2video -g 12 -bf 2 -q:v 2 -s 320x240", "-c:a mp2 -f vob"),
        ("several_keys.avi", "-c:v mpeg4 -g 25", "-c:a libmp3lame"),
        ("several_keys.flv", H264, "-c:a aac"),
        ("theora.ogv", "-c:v libtheora -g 25", "-c:a libopus"),
        (
            "split_packets.opus",
            "-vn",
            "-c:a libopus -b:a 256k -vbr off -frame_duration 10 -page_duration 9000000",
        ),
        ("flac.oga", "-vn", "-c:a flac"),
        ("bare.ac3", "-vn", "-c:a ac3"),
        ("long_form.wav", "-vn", "-c:a pcm_s24le -rf64 always"),
    ];
    let make = |(name, video, rest): &(&str, &str, &str)| generate(folder, name, &format!("{video} {rest}"));
    RECIPES.iter().map(make).collect()
}

/// Six seconds of test picture and rising tone, written with `options`.
pub(crate) fn generate(folder: &Path, name: &str, options: &str) -> Title {
    const SOURCES: &str =
        "-v error -f lavfi -i testsrc2=s=96x64:r=25:d=6 -f lavfi -i aevalsrc=sin(600*t*(t+2))/4:s=48000:d=6";
    let mut command = Command::new("ffmpeg");
    output(command.current_dir(folder).args(SOURCES.split(' ')).args(options.split(' ')).arg(name)).unwrap();
    Title::open(folder.join(name))
}

/// One frame as ffmpeg decodes it.
#[derive(Clone, Debug)]
pub(crate) struct Decoded {
    /// In seconds, on the input's own clock.
    pub(crate) time: f64,
    pub(crate) checksum: String,
}

/// The frames of each video stream of `input`, and then those of each audio stream.
pub(crate) fn decode(input: &Path, through_pipe: bool) -> Result<Vec<Vec<Decoded>>, String> {
    decode_streams(input, through_pipe, "-map 0:v? -map 0:a?")
}

/// The frames of each stream that the `-map` options in `maps` select.
pub(crate) fn decode_streams(
    input: &Path,
    through_pipe: bool,
    maps: &str,
) -> Result<Vec<Vec<Decoded>>, String> {
    const OUTPUT: &str = "-vf scale=96:64:flags=neighbor -fps_mode passthrough \
                          -enc_time_base 1:90000 -f framecrc -";
    let mut command = Command::new("ffmpeg");
    command.args(["-v", "error", "-nostdin", "-copyts", "-noautorotate", "-i"]);
    if through_pipe {
        command.arg("pipe:0").stdin(File::open(input).unwrap());
    } else {
        command.arg(input);
    }
    let mut streams: Vec<Vec<Decoded>> = Vec::new();
    for line in output(command.args(maps.split(' ')).args(OUTPUT.split(' ')))?.lines() {
        if let Some(time_base) = line.strip_prefix("#tb") {
            ensure!(time_base.ends_with("1/90000"), "an unexpected time base: {line}");
            streams.push(Vec::new());
        } else if let [stream, _, time, _, _, checksum, ..] =
            line.split(',').map(str::trim).collect::<Vec<_>>()[..]
        {
            let time = time.parse::<f64>().unwrap() / 90_000.0;
            streams[stream.parse::<usize>().unwrap()].push(Decoded { time, checksum: checksum.to_owned() });
        }
    }
    Ok(streams)
}
