//! The directory server: paths to files.

use cadmus_protocol::messages::directory::{List, Lookup, MakeDirectory, Remove, Rename, Search, Summarise};

use crate::link::frontend;
use crate::state::Command;

frontend! {
    Lookup: |lookup, link| link.ask(lookup),
    List: |list, link| link.ask(list),
    Search: |search, link| link.ask(search),
    Summarise: |summarise, link| link.ask(summarise),
    MakeDirectory: |Self { request, path }, link| link.submit(Command::MakeDirectory { request, path }),
    Rename: |Self { request, from, to }, link| link.submit(Command::Rename { request, from, to }),
    Remove: |Self { request, path, recursive }, link| link.submit(Command::Remove { request, path, recursive }),
}
