//! The tags of messages, which several crates declare.

use std::collections::BTreeMap;

use crate::sources;

const GOLDEN: &str = include_str!("../../protocol/tests/wire/golden.txt");

/// The messages that are private to the runtime, the node and the catalog, and so are not in the golden file.
const PRIVATE: [(u16, &str); 12] = [
    (1, "ReadClock"),
    (2, "Discard"),
    (3, "GetCapabilities"),
    (590, "GetCalibration"),
    (900, "AppendEntries"),
    (901, "RequestVote"),
    (902, "InstallSnapshot"),
    (903, "PreVote"),
    (904, "Join"),
    (905, "TakeOver"),
    (906, "GetDigest"),
    (910, "Submit"),
];

/// The tag and the name in each use of the `message` macro outside tests.
fn declared() -> Vec<(u16, String)> {
    let mut found = Vec::new();
    for (path, text) in sources() {
        if path.strip_prefix(crate::root()).unwrap().iter().any(|part| part == "tests") {
            continue;
        }
        for arguments in text.split("message!(").skip(1) {
            let mut words = arguments.split([':', ' ', '\n']).filter(|word| !word.is_empty());
            if let (Some(Ok(tag)), Some(name)) = (words.next().map(str::parse), words.next()) {
                found.push((tag, name.to_owned()));
            }
        }
    }
    found.sort();
    found
}

#[test]
fn no_two_messages_share_a_tag() {
    let mut names = BTreeMap::new();
    for (tag, name) in declared() {
        assert_eq!(names.insert(tag, name.clone()), None, "{name} also has the tag {tag}");
    }
}

#[test]
fn every_message_is_pinned() {
    let public = GOLDEN.lines().filter_map(|line| {
        let mut words = line.split(' ');
        Some((words.next()?.parse().ok()?, words.next()?))
    });
    let mut pinned: Vec<_> = public.chain(PRIVATE).map(|(tag, name)| (tag, name.to_owned())).collect();
    pinned.sort();
    assert_eq!(declared(), pinned);
}
