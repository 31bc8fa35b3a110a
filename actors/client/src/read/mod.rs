//! Reading a file with no deadline.

mod download;
mod file;

pub use download::{CopyError, Download};
pub use file::File;
