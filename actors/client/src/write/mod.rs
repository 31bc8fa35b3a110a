//! Writing with no deadline.

mod companion;
mod description;
mod draft;
mod file;
mod import;
mod ledger;
mod object;
mod scatterer;
mod source;

pub use draft::DraftLease;
pub use file::FileWriter;
pub use import::{Imported, PutOptions};
pub(crate) use import::{degraded_warning, label};
pub use object::ObjectWriter;
