use cadmus_protocol::messages::directory::RequestId;
use cadmus_protocol::messages::files::Draft;
use cadmus_protocol::messages::repair::{Adopt, Drain, MarkRefilled};
use cadmus_protocol::{BlockSize, ByteSize, Layout, NodeId, StoredFile, UnixTime, VolumeId};

use super::*;
use crate::tests::{path, plain_file, report, title};

/// A state with three members, and fresh ids for requests.
struct Bench(State, u64);

impl Bench {
    fn new(epoch: u64) -> Self {
        let mut state = State::default();
        let command = Command::Enrol((1..=3).map(report).collect());
        state.apply(Proposal { now: UnixTime(0), random: ObjectId::new(epoch, 0).0, command }).unwrap();
        Self(state, 0)
    }

    fn id(&mut self) -> u64 {
        self.1 += 1;
        self.1
    }

    fn apply<T: FromOutcome>(&mut self, command: Command) -> Result<T> {
        T::from_outcome(self.0.apply(Proposal { now: UnixTime(7), random: 99, command })?)
    }

    /// The error of a command that must fail, fail alike when it is repeated, and change nothing but the receipts.
    fn refusal(&mut self, command: Command) -> String {
        let before = self.0.clone();
        let proposal = Proposal { now: UnixTime(7), random: 99, command };
        let error = self.0.apply(proposal.clone()).unwrap_err();
        assert_eq!(self.0.apply(proposal), Err(error.clone()));
        assert_eq!(self.0, State { receipts: self.0.receipts.clone(), ..before });
        error.to_string()
    }

    fn mkdir(&mut self, name: &str) -> Command {
        Command::MakeDirectory { request: RequestId(self.id()), path: path(name) }
    }

    fn rename(&mut self, from: &str, to: &str) -> Command {
        Command::Rename { request: RequestId(self.id()), from: path(from), to: path(to) }
    }

    fn remove(&mut self, name: &str, recursive: bool) -> Command {
        Command::Remove { request: RequestId(self.id()), path: path(name), recursive }
    }

    fn draft(&mut self, purpose: Purpose) -> (DraftId, Draft) {
        let layout = Layout::declustered((1..=3).map(server).collect(), 2, 1).unwrap();
        let placement = Placement { data: layout.clone(), index: layout, missing: Vec::new() };
        let draft = DraftId(self.id());
        (
            draft,
            self.apply(Command::Create { draft, purpose, block_size: BlockSize::PLAIN, placement }).unwrap(),
        )
    }

    fn put(&mut self, name: &str, make: fn(&Draft) -> StoredFile) -> StoredFile {
        let (draft, objects) = self.draft(named(name));
        self.apply::<Entry>(publish(draft, make(&objects))).unwrap().file.unwrap()
    }

    fn file(&self, name: &str) -> &cadmus_protocol::messages::repair::KeptFile {
        self.0.tree.file(self.0.tree.find(&path(name)).unwrap()).unwrap()
    }

    fn dead(&self) -> Vec<ObjectId> {
        self.0.graveyard.graves(None).flat_map(|(_, grave)| &grave.objects).map(|(id, _)| *id).collect()
    }

    fn replace_disk(&mut self, node: u32) {
        let mut report = report(node);
        report.disks[0].volume = Some(VolumeId(100 + self.id()));
        self.apply::<()>(Command::Enrol(vec![report])).unwrap();
    }
}

fn server(node: u32) -> ServerId {
    ServerId::new(node, 1)
}

fn named(name: &str) -> Purpose {
    Purpose::File { path: path(name), replace: true }
}

fn publish(draft: DraftId, file: StoredFile) -> Command {
    Command::Publish { draft, file: Box::new(file) }
}

#[test]
fn a_change_that_cannot_be_made_names_the_cause_and_changes_nothing() {
    let mut bench = Bench::new(1);
    bench.put("/a/b/file", title);
    let deep = "/d".repeat(62);
    bench.put(&format!("{deep}/file"), title);
    let cases = [
        (bench.mkdir("/a/b"), "/a/b already exists"),
        (bench.mkdir("/"), "/ already exists"),
        (bench.mkdir("/a/b/file/x/y"), "/a/b/file is not a directory"),
        (bench.rename("/x", "/y"), "no such path: /x"),
        (bench.rename("/a", "/x/y"), "no such path: /x"),
        (bench.rename("/a", "/a/b/c"), "/a cannot be moved into itself"),
        (bench.rename("/a/b/file", "/a"), "/a already exists"),
        (bench.rename("/d", "/a/b/d"), "/d holds a path that would be too long under /a/b/d"),
        (bench.remove("/a", false), "the directory /a is not empty"),
        (bench.remove("/", true), "the top directory cannot be removed"),
        (Command::OpenForWriting { draft: DraftId(0), path: path("/a") }, "/a is a directory"),
    ];
    for (command, expected) in cases {
        assert_eq!(bench.refusal(command), expected);
    }
    let fits = bench.rename("/d", "/a/d");
    bench.apply::<()>(fits).unwrap();
    bench.file(&format!("/a{deep}/file"));
}

#[test]
fn a_repeated_request_has_no_second_effect() {
    let mut bench = Bench::new(1);
    let (draft, objects) = bench.draft(named("/a"));
    let rename = bench.rename("/a", "/b");
    let remove = bench.remove("/b", false);
    let commands = [publish(draft, title(&objects)), rename, remove];
    let apply_all = |state: &mut State| {
        commands
            .clone()
            .map(|command| state.apply(Proposal { now: UnixTime(0), random: 0, command }).unwrap())
    };
    let first = apply_all(&mut bench.0);
    bench.put("/b", title);
    let before = bench.0.clone();
    assert_eq!(apply_all(&mut bench.0), first);
    assert_eq!(bench.0, before);
}

#[test]
fn a_late_repeat_of_a_refused_removal_spares_what_was_imported_since() {
    let mut bench = Bench::new(1);
    let remove = bench.remove("/a", false);
    bench.refusal(remove.clone());
    bench.put("/a", title);
    bench.0 = State::from_image(&bench.0.into_image().unwrap()).unwrap();
    assert_eq!(bench.refusal(remove), "no such path: /a");
}

#[test]
fn replaced_removed_and_abandoned_objects_are_dead_until_every_piece_is_erased() {
    let mut bench = Bench::new(1);
    let (old, new) = (bench.put("/d/a", plain_file), bench.put("/d/a", title));
    let (draft, objects) = bench.draft(named("/d/b"));
    assert_eq!(bench.dead(), [old.data.id]);
    let remove = bench.remove("/d", true);
    bench.apply::<()>(remove).unwrap();
    bench.apply::<()>(Command::Abandon(vec![draft])).unwrap();
    let dead = [old.data.id, new.data.id, new.index().unwrap().id, objects.data.id, objects.index.id];
    assert_eq!((bench.dead(), bench.0.tree.totals()), (dead.to_vec(), (0, ByteSize(0))));
    for node in 1..=3 {
        assert_eq!(bench.dead(), dead);
        bench.apply::<()>(Command::Erased(dead.map(|object| (object, server(node))).to_vec())).unwrap();
    }
    assert_eq!(bench.0.graveyard, Graveyard::default());
}

#[test]
fn only_the_drafts_own_whole_objects_are_published() {
    let mut bench = Bench::new(1);
    let other = bench.put("/other", title);
    let (draft, objects) = bench.draft(named("/a"));
    assert!(bench.refusal(publish(draft, other.clone())).contains("not the object that was placed"));
    assert!(
        bench
            .refusal(publish(draft, StoredFile { media: other.media, ..title(&objects) }))
            .contains("not the object")
    );

    bench.replace_disk(2);
    let mut file = title(&objects);
    file.data.missing.push(server(3));
    assert!(bench.refusal(publish(draft, file)).contains("node-2/disk-1 and node-3/disk-1"));
    let entry: Entry = bench.apply(publish(draft, title(&objects))).unwrap();
    assert_eq!((entry.health, entry.file.unwrap().data.missing), (Health::Degraded, vec![server(2)]));
}

#[test]
fn a_write_in_place_excludes_another_and_leaves_the_file_torn_if_abandoned() {
    let mut bench = Bench::new(1);
    let file = bench.put("/a", plain_file);
    let open = |draft| Command::OpenForWriting { draft: DraftId(draft), path: path("/a") };
    bench.apply::<StoredFile>(open(100)).unwrap();
    assert_eq!(bench.refusal(open(101)), "/a is being written by another client");
    bench.apply::<()>(Command::Abandon(vec![DraftId(100)])).unwrap();
    assert!(
        bench.file("/a").torn && bench.file("/a").stored.revision != file.revision && bench.dead().is_empty()
    );
    bench.apply::<StoredFile>(open(101)).unwrap();
    bench.apply::<Entry>(publish(DraftId(101), file)).unwrap();
    assert_eq!(bench.refusal(open(101)), "the request has the id of an earlier and different one");
}

#[test]
fn a_copy_made_before_a_write_or_a_lost_disk_is_not_accepted() {
    let mut bench = Bench::new(1);
    let file = bench.put("/a", plain_file);
    let object = file.data.id;
    bench.replace_disk(1);
    let refilled = |generation| Command::MarkRefilled(MarkRefilled { object, server: server(1), generation });
    let generation = bench.file("/a").generation;
    bench.replace_disk(1);
    bench.refusal(refilled(generation));

    let open = Command::OpenForWriting { draft: DraftId(100), path: path("/a") };
    assert_eq!(bench.refusal(open.clone()), "/a cannot be written in place until node-1/disk-1 is refilled");
    let generation = bench.file("/a").generation;
    bench.apply::<()>(refilled(generation)).unwrap();
    assert!(!bench.file("/a").needs_repair());

    let (moving, objects) = bench.draft(Purpose::Move { object, generation });
    bench.apply::<StoredFile>(open).unwrap();
    bench.apply::<Entry>(publish(DraftId(100), file)).unwrap();
    assert_eq!(bench.refusal(publish(moving, plain_file(&objects))), "/a is being written by another client");
}

#[test]
fn only_what_this_catalog_made_and_let_go_is_garbage() {
    let mut lost = Bench::new(1);
    let mut bench = Bench::new(2);
    let foreign = lost.put("/a", plain_file);
    let live = bench.put("/a", plain_file);
    let (_, drafted) = bench.draft(named("/b"));
    let unused_index = ObjectId(live.data.id.0 + 1);
    let all = [foreign.data.id, live.data.id, drafted.data.id, drafted.index.id, unused_index];
    let strays = bench.0.strays(&all);
    assert_eq!((strays.garbage, strays.foreign), (vec![unused_index], vec![foreign.data.id]));
    let adopt = Adopt { path: path("/found"), file: foreign, modified: UnixTime(1), torn: false };
    bench.apply::<()>(Command::Adopt(Box::new(adopt))).unwrap();
    assert!(bench.0.strays(&all).foreign.is_empty());
}

#[test]
fn the_last_disk_cannot_be_drained() {
    let mut bench = Bench::new(1);
    let drain = |node| Command::Drain(Drain { node: NodeId(node), disk: None, cancel: false });
    (1..=2).for_each(|node| bench.apply::<()>(drain(node)).unwrap());
    assert_eq!(bench.refusal(drain(3)), "no disk would be left to take the data");
    assert_eq!(bench.refusal(drain(9)), "node-9 is not a member of the cluster");
}

#[test]
fn an_image_keeps_its_format_and_gives_back_the_whole_state() {
    let mut bench = Bench::new(1);
    for name in ["/old/a", "/old/a", "/new/b"] {
        bench.put(name, title);
    }
    let rename = bench.rename("/old", "/new/old");
    bench.apply::<()>(rename).unwrap();
    bench.draft(named("/c"));
    bench.replace_disk(1);
    bench.apply::<()>(Command::Revoke(5)).unwrap();
    let image = bench.0.clone().into_image().unwrap();
    // These bytes are stored. If a change to some type alters them, the format needs a new version.
    assert_eq!((image.len(), cadmus_protocol::Checksum::of(&image).0), (788, 988_202_889));
    assert_eq!(State::from_image(&image), Ok(bench.0));
}

#[test]
fn a_directory_of_100_000_names_is_paged_and_renamed_without_touching_them() {
    let mut tree = Tree::default();
    let big = tree.create(&path("/big"), None, UnixTime(0)).unwrap();
    let ids: Vec<_> =
        (0..100_000).map(|name| tree.insert(big, &format!("{name:06}"), None, UnixTime(0))).collect();
    // Were a rename to visit the names, these would take a thousand million steps.
    for _ in 0..5000 {
        tree.rename(&path("/big"), &path("/bigger")).unwrap();
        tree.rename(&path("/bigger"), &path("/big")).unwrap();
    }
    assert_eq!(
        tree.children(big, "099997").collect::<Vec<_>>(),
        [("099998", ids[99_998]), ("099999", ids[99_999])]
    );
    assert_eq!(tree.path_of(ids[5]), path("/big/000005"));
}

#[test]
fn a_draft_past_16_384_is_refused() {
    let mut bench = Bench::new(1);
    let drafts = Vec::from_iter((0..16_384).map(|number| bench.draft(named(&format!("/{number}")))));
    let Draft { data, index } = drafts[0].1.clone();
    let placement = Placement { data: data.layout, index: index.layout, missing: Vec::new() };
    let draft = DraftId(bench.id());
    let purpose = named("/one more");
    let create = Command::Create { draft, purpose, block_size: BlockSize::PLAIN, placement };
    assert_eq!(bench.refusal(create), "16384 files are being written already");
}
