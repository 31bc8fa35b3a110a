//! Checks on the source tree that the compiler cannot make.

mod manual;
mod tags;

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The path and the text of each file with this extension under `folders`.
fn files(folders: &[&str], extension: &str) -> Vec<(PathBuf, String)> {
    let mut waiting: Vec<PathBuf> = folders.iter().map(|folder| root().join(folder)).collect();
    let mut found = Vec::new();
    while let Some(path) = waiting.pop() {
        if path.is_dir() {
            waiting.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|own| own == extension) {
            let text = fs::read_to_string(&path).unwrap();
            found.push((path, text));
        }
    }
    assert!(!found.is_empty(), "no .{extension} file lies under {folders:?}");
    found
}

fn sources() -> Vec<(PathBuf, String)> {
    files(&["actors", "media", "planner", "protocol", "runtime", "src", "tests"], "rs")
}
