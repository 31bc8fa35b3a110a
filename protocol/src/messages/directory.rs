//! Messages to a directory server, which maps paths to files.

use serde::{Deserialize, Serialize};

use crate::{ByteSize, Entry, ObjectPath, component, message};

component!(
    /// Maps paths to files. It holds nothing itself, so any of them will do.
    pub DirectoryServer
);

/// Names one change to the catalog. Sending the same request again with the same id has no second effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestId(pub u64);

/// Asks what has this path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    /// The path.
    pub path: ObjectPath,
}
message!(200: Lookup => DirectoryServer, Entry, ALL);

/// Asks for one page of a directory, in the order of the names' bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct List {
    /// The directory.
    pub path: ObjectPath,
    /// The last name of the page before.
    pub after: Option<String>,
}
message!(201: List => DirectoryServer, Page, ALL);

/// Some entries of a directory or a search.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    /// The entries.
    pub entries: Vec<Entry>,
    /// Whether more follow.
    pub more: bool,
}

/// Makes a directory and any parents that it lacks. It fails if the name is taken.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MakeDirectory {
    /// Makes a repeat harmless.
    pub request: RequestId,
    /// The directory.
    pub path: ObjectPath,
}
message!(202: MakeDirectory => DirectoryServer, (), WRITERS);

/// Moves a file or a directory to a name that is free, in a directory that exists.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rename {
    /// Makes a repeat harmless.
    pub request: RequestId,
    /// The present path.
    pub from: ObjectPath,
    /// The new path.
    pub to: ObjectPath,
}
message!(203: Rename => DirectoryServer, (), WRITERS);

/// Removes a name. Its objects are erased once nobody is watching them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Remove {
    /// Makes a repeat harmless.
    pub request: RequestId,
    /// The path.
    pub path: ObjectPath,
    /// Whether a directory goes with all that it holds.
    pub recursive: bool,
}
message!(204: Remove => DirectoryServer, (), WRITERS);

/// Asks for the first page of files whose names contain some text, in any letter case.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Search {
    /// The text.
    pub text: String,
}
message!(205: Search => DirectoryServer, Page, ALL);

/// Asks for totals over the whole library.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summarise;
message!(206: Summarise => DirectoryServer, LibrarySummary, ALL);

/// Totals over the whole library.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LibrarySummary {
    /// The number of files, titles included.
    pub files: u64,
    /// The sum of their sizes, counting one copy.
    pub size: ByteSize,
    /// Files that are down to one copy of some block.
    pub degraded: u64,
    /// Files of which some block is out of reach.
    pub unavailable: u64,
}
