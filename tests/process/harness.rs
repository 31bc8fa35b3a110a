//! Starts real nodes on free ports and runs commands against them.
//!
//! Everything lives in a temporary folder. A process is killed when its handle is dropped, and prints its log
//! if the test is failing.

#[path = "../common/content.rs"]
mod content;
mod http;
mod lan;
mod ports;
mod process;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

pub use content::{assert_same, content};
pub use http::{Request, Response};
pub use lan::{Lan, Visit};
pub use ports::Ports;
pub use process::{Output, Process};
pub use rustix::process::Signal;
use tempfile::TempDir;

const BUILT: &str = env!("CARGO_BIN_EXE_cadmus");

/// How long anything may take before a test gives up on it. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_within(PATIENCE, what, probe)
}

/// As [`wait_for`], where the product promises a `limit`.
#[track_caller]
pub fn wait_within<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + limit;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// The files of `../shared/media`, in order of name.
pub fn shared_media() -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/media");
    let listing = fs::read_dir(&folder).unwrap_or_else(|cause| panic!("{}: {cause}", folder.display()));
    let mut files: Vec<PathBuf> = listing.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| !file.ends_with("README.md"));
    files.sort();
    files
}

/// An empty folder in which commands run, with nothing of the user's environment in reach.
pub struct Sandbox(TempDir);

impl Default for Sandbox {
    fn default() -> Self {
        // The system's temporary folder may be in memory, where direct I/O does not work.
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }
}

impl Sandbox {
    /// The place of `relative` in the folder.
    pub fn path(&self, relative: &str) -> PathBuf {
        self.0.path().join(relative)
    }

    /// Writes a file, and any folders above it.
    pub fn write(&self, relative: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    /// Reads a file.
    pub fn read(&self, relative: &str) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap_or_else(|cause| panic!("{relative}: {cause}"))
    }

    /// Rewrites a text file.
    pub fn edit(&self, relative: &str, change: impl FnOnce(String) -> String) {
        self.write(relative, change(String::from_utf8(self.read(relative)).unwrap()));
    }

    /// `cadmus` with `args`, set to run in the folder.
    pub fn command(&self, args: &[&str]) -> Command {
        self.command_of(Path::new(BUILT), args)
    }

    /// As [`Sandbox::command`], for another build of `cadmus`.
    pub fn command_of(&self, program: &Path, args: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(args).current_dir(self.0.path()).env("HOME", self.0.path());
        command.env_remove("CADMUS_CONFIG").env_remove("XDG_CONFIG_HOME").env_remove("CADMUS_LOG");
        command
    }

    /// Starts `cadmus` with `args`.
    pub fn spawn(&self, args: &[&str]) -> Process {
        Process::spawn(self.command(args))
    }

    /// Runs `cadmus` with `args` to its end.
    #[track_caller]
    pub fn run(&self, args: &[&str]) -> Output {
        self.spawn(args).finish()
    }
}

/// Nodes numbered from 1, kept in the `cadmus-data` of a [`Sandbox`], where commands find them by default.
///
/// It dereferences to that sandbox.
pub struct Cluster {
    nodes: Vec<Option<Process>>,
    arguments: Vec<Vec<String>>,
    /// The nodes that run another build.
    programs: BTreeMap<usize, PathBuf>,
    sandbox: Sandbox,
    ports: Ports,
}

impl Cluster {
    /// The cluster's folder in the sandbox.
    pub const DIR: &str = "cadmus-data";
    /// The head of a disk's section, with every figure that would otherwise be measured.
    pub const GIVEN_DISK: &str = "[[disk]]\naccess_time = \"1ms\"\nstroke_time = 0\ntransfer_rate = \"2Gbit\"\n\
                                  write_factor = 2\nqueue_depth = 4";

    /// Runs `cadmus serve` with further `args`, and waits until it is healthy.
    pub fn serve(args: &[&str]) -> Self {
        Self::serve_in(Sandbox::default(), args)
    }

    /// As [`Cluster::serve`], in a sandbox that already holds files.
    pub fn serve_in(sandbox: Sandbox, args: &[&str]) -> Self {
        let ports = Ports::claim(1);
        let serve = owned(&[&["serve", "--port", &ports.nth(1).to_string()], args].concat());
        let mut cluster =
            Self { nodes: vec![None], arguments: vec![serve], programs: BTreeMap::new(), sandbox, ports };
        cluster.start_all();
        cluster
    }

    /// Runs `cadmus init` with further `args`, starts every node, and waits until all are healthy.
    pub fn start(nodes: usize, args: &[&str]) -> Self {
        let mut cluster = Self::init(nodes, args);
        cluster.start_all();
        cluster
    }

    /// As [`Cluster::start`], but the disks are given figures. One that is measured beside other tests may seem
    /// too slow for a short cycle, or for a part of it.
    pub fn unmeasured(nodes: usize, args: &[&str]) -> Self {
        Self::unmeasured_with(nodes, args, |text| text)
    }

    /// As [`Cluster::unmeasured`], with a `change` to each node's file.
    pub fn unmeasured_with(nodes: usize, args: &[&str], change: impl Fn(String) -> String) -> Self {
        let mut cluster = Self::init(nodes, args);
        (1..=nodes).for_each(|node| {
            cluster.edit(&Self::config_of(node), |text| change(text.replace("[[disk]]", Self::GIVEN_DISK)))
        });
        cluster.start_all();
        cluster
    }

    /// Runs `cadmus init` with further `args` and starts nothing, so that the files can be edited first.
    pub fn init(nodes: usize, args: &[&str]) -> Self {
        let sandbox = Sandbox::default();
        let ports = Ports::claim(nodes);
        let count = nodes.to_string();
        let port = ports.nth(1).to_string();
        sandbox.run(&[&["init", Self::DIR, "--nodes", &count, "--port", &port], args].concat()).ok();
        let arguments = (1..=nodes).map(|node| owned(&["node", &Self::config_of(node)])).collect();
        Self {
            nodes: (0..nodes).map(|_| None).collect(),
            arguments,
            programs: BTreeMap::new(),
            sandbox,
            ports,
        }
    }

    /// The config file that `init` writes for `node`.
    pub fn config_of(node: usize) -> String {
        format!("{}/node-{node}.toml", Self::DIR)
    }

    /// The disk folder that `init` gives `node`.
    pub fn disk_of(&self, node: usize) -> PathBuf {
        self.path(&format!("{}/node-{node}/disk-1", Self::DIR))
    }

    /// The port of `node`.
    pub fn port(&self, node: usize) -> u16 {
        self.ports.nth(node)
    }

    /// The HTTP token.
    pub fn token(&self) -> String {
        String::from_utf8(self.read(&format!("{}/http-token", Self::DIR))).unwrap().trim().to_owned()
    }

    /// A request to the gateway of `node`.
    pub fn request(&self, node: usize, method: &str, target: &str) -> Request {
        Request::new(self.port(node), method, target)
    }

    /// Sends a plain `GET` to the gateway of `node`.
    #[track_caller]
    pub fn get(&self, node: usize, target: &str) -> Response {
        self.request(node, "GET", target).send()
    }

    /// Imports `bytes` as `path`, with further arguments to `put`.
    #[track_caller]
    pub fn put(&self, path: &str, bytes: &[u8], args: &[&str]) {
        let source = tempfile::NamedTempFile::new_in(self.path("")).unwrap();
        fs::write(&source, bytes).unwrap();
        self.run(&[&["put", source.path().to_str().unwrap(), path], args].concat()).ok();
    }

    /// Waits until `status` shows `node` in `state`.
    #[track_caller]
    pub fn wait_until_shown(&self, node: usize, state: &str) {
        wait_for(state, || {
            (self.run(&["status", "--json"]).json()["nodes"][node - 1]["state"] == state).then_some(())
        });
    }

    /// The process of a running node, for its id, its output or a signal.
    #[track_caller]
    pub fn node(&mut self, node: usize) -> &mut Process {
        self.nodes[node - 1].as_mut().expect("the node is not running")
    }

    /// Starts a node with further `args`, and does not wait for it.
    pub fn start_node(&mut self, node: usize, args: &[&str]) {
        assert!(self.nodes[node - 1].is_none(), "node {node} is running");
        let usual = self.arguments[node - 1].iter().map(String::as_str);
        let program = self.programs.get(&node).map_or(Path::new(BUILT), PathBuf::as_path);
        let command = self.sandbox.command_of(program, &Vec::from_iter(usual.chain(args.iter().copied())));
        self.nodes[node - 1] = Some(Process::spawn(command));
    }

    /// Has `node` run another build from its next start on, or with nothing this one.
    pub fn set_program(&mut self, node: usize, program: Option<PathBuf>) {
        self.programs.remove(&node);
        self.programs.extend(program.map(|program| (node, program)));
    }

    /// Starts the nodes that are not running, and waits until all are healthy.
    pub fn start_all(&mut self) {
        for node in 1..=self.nodes.len() {
            if self.nodes[node - 1].is_none() {
                self.start_node(node, &[]);
            }
        }
        (1..=self.nodes.len()).for_each(|node| self.wait_healthy(node));
    }

    /// Waits until `node` answers `/healthz` with 200.
    pub fn wait_healthy(&mut self, node: usize) {
        let port = self.port(node);
        self.node(node).wait_healthy(port);
    }

    /// Sends `signal` to a node and waits for its end.
    pub fn end(&mut self, node: usize, signal: Signal) -> Output {
        self.node(node).signal(signal);
        self.nodes[node - 1].take().unwrap().finish()
    }

    /// Stops a node with SIGTERM, which must give status 0.
    pub fn stop(&mut self, node: usize) -> Output {
        self.end(node, Signal::TERM).ok()
    }

    /// Kills a node with SIGKILL.
    pub fn kill(&mut self, node: usize) {
        self.end(node, Signal::KILL);
    }

    /// Stops all running nodes at once with SIGTERM, which must give status 0.
    pub fn stop_all(&mut self) {
        let running: Vec<Process> = self.nodes.iter_mut().filter_map(Option::take).collect();
        running.iter().for_each(|process| process.signal(Signal::TERM));
        for process in running {
            process.finish().ok();
        }
    }

    /// Stops every node, then starts every node.
    pub fn restart_all(&mut self) {
        self.stop_all();
        self.start_all();
    }
}

impl std::ops::Deref for Cluster {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

fn owned(args: &[&str]) -> Vec<String> {
    args.iter().map(ToString::to_string).collect()
}
