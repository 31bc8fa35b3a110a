//! Writing with no deadline.

mod companion;
mod compare;
mod description;
mod draft;
mod file;
mod import;
mod object;
mod scatterer;
mod source;
mod spool;
mod targets;

pub use draft::DraftLease;
pub use file::FileWriter;
pub(crate) use import::degraded_warning;
pub use import::{Imported, PutOptions, piece_label};
pub use object::ObjectWriter;
pub use spool::SpoolError;
