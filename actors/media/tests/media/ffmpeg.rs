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
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/media");
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| !path.ends_with("README.md"));
    paths.sort();
    assert!(paths.len() >= 36);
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
