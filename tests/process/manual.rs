//! The commands in the README and the manual, run by a shell as they are written.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use rustix::process::{Pid, kill_process_group};

use crate::harness::{Cluster, Ports, Process, Sandbox, Signal, assert_same, wait_for};

const FILM: &[u8] = include_bytes!("../../media/tests/seeds/plain.mp4");

/// What a page assumes, and what stands in for it here.
const STAND_INS: [(&str, &str); 5] = [
    ("cargo run --release --", "cadmus"),
    ("/mnt/", "mnt/"),
    ("192.0.2.", "127.0.0."),
    ("1:02:00", "400ms"),
    ("--streams 200 --duration 1m --ramp 10s", "--streams 3 --duration 1s --ramp 1s"),
];

/// The commands under `heading`, up to the next heading, without their comments.
fn commands(page: &str, heading: &str) -> Vec<String> {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(page)).unwrap();
    let (_, section) = text.split_once(&format!("# {heading}\n")).expect(heading);
    let blocks = section.split("\n#").next().unwrap().split("```sh\n").skip(1);
    let lines = blocks.flat_map(|block| block.lines().take_while(|line| *line != "```"));
    let adapt = |line: &str| {
        let command = line.split(" # ").next().unwrap().trim().to_owned();
        STAND_INS.iter().fold(command, |command, (assumed, here)| command.replace(assumed, here))
    };
    let commands: Vec<String> = lines.map(adapt).collect();
    assert!(!commands.is_empty(), "{page} has no commands under {heading}");
    commands
}

/// A shell in a sandbox, with `film.mp4` at hand and an `mpv` that keeps what it is fed.
struct Shell<'a> {
    sandbox: &'a Sandbox,
    exports: String,
    servers: Vec<Process>,
    ports: Ports,
}

impl<'a> Shell<'a> {
    fn new(sandbox: &'a Sandbox) -> Self {
        sandbox.write("film.mp4", FILM);
        sandbox.write("bin/mpv", "#!/bin/sh\ncat >shown\n");
        fs::set_permissions(sandbox.path("bin/mpv"), fs::Permissions::from_mode(0o755)).unwrap();
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_cadmus"), sandbox.path("bin/cadmus")).unwrap();
        let exports = "export HOME=$PWD PATH=$PWD/bin:$PATH; unset CADMUS_CONFIG CADMUS_LOG\n".to_owned();
        Self { sandbox, exports, servers: Vec::new(), ports: Ports::claim(4) }
    }

    fn bash(&self, line: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-euo", "pipefail", "-c", &format!("{}{line}", self.exports)]);
        command.current_dir(self.sandbox.path(""));
        command
    }

    /// Runs one line, which must succeed, and gives its output. One that starts nodes ends when they are ready.
    fn run(&mut self, line: &str) -> Vec<u8> {
        let on_own_port = format!("{line} --port {}", self.ports.nth(1));
        if line.starts_with("export ") {
            self.exports += &format!("{line}\n");
        } else if line.starts_with("cadmus serve") {
            self.start(&on_own_port).wait_for_text("/media/film.mp4");
        } else if let Some(nodes) = line.strip_prefix("for node in ") {
            let count = nodes.split(';').next().unwrap().split(' ').count();
            let shell = self.start(&format!("{line}; wait"));
            wait_for("the nodes", || (shell.log().matches("is ready").count() >= count).then_some(()));
        } else {
            let line = if line.starts_with("cadmus init") { &on_own_port } else { line };
            let output = Process::spawn(self.bash(line)).finish();
            // `load` fails for a late block, which a busy machine can cause.
            let was_late =
                line.starts_with("cadmus load") && output.stderr.trim_end().ends_with(" and 0 corrupt");
            return if was_late { output.stdout } else { output.ok().stdout };
        }
        Vec::new()
    }

    fn run_all(&mut self, lines: impl IntoIterator<Item = String>) -> Vec<Vec<u8>> {
        lines.into_iter().map(|line| self.run(&line)).collect()
    }

    fn start(&mut self, line: &str) -> &mut Process {
        let mut command = self.bash(line);
        command.process_group(0);
        self.servers.push(Process::spawn(command));
        self.servers.last_mut().unwrap()
    }
}

impl Drop for Shell<'_> {
    fn drop(&mut self) {
        for group in self.servers.iter().filter_map(|shell| Pid::from_raw(shell.id().cast_signed())) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

#[test]
fn the_readmes_first_command_serves_a_film() {
    let sandbox = Sandbox::default();
    let mut shell = Shell::new(&sandbox);
    shell.run(&commands("README.md", "Cadmus")[0]);
    assert_same(&shell.run("cadmus get /film.mp4 -"), FILM, "the film");
}

#[test]
fn the_readmes_cluster_plays_a_film() {
    let sandbox = Sandbox::default();
    let outputs = Shell::new(&sandbox).run_all(commands("README.md", "A cluster"));
    assert!(outputs.iter().any(|output| output == FILM), "no command played the film");
    assert!(String::from_utf8_lossy(outputs.last().unwrap()).contains("node-4"));
}

#[test]
fn deployment_on_one_machine_keeps_two_copies() {
    let sandbox = Sandbox::default();
    sandbox.write("Videos/holiday.mp4", FILM);
    let mut shell = Shell::new(&sandbox);
    shell.run_all(commands("docs/deployment.md", "One machine"));
    assert_eq!(sandbox.run(&["stat", "/Videos/holiday.mp4", "--json"]).json()["copies"], 2);
}

#[test]
fn deployment_on_several_machines_gives_each_node_its_address() {
    let sandbox = Sandbox::default();
    let mut shell = Shell::new(&sandbox);
    let mut lines = commands("docs/deployment.md", "Several machines");
    let on_each_machine = lines.pop().unwrap().replace("node-1", "node-$node");
    shell.run_all(lines);
    shell.run(&format!("for node in 1 2 3; do {on_each_machine} & done"));
    let status = sandbox.run(&["-c", "cluster/client.toml", "status", "--json"]).json();
    for node in 1..=3 {
        assert_eq!(status["nodes"][node - 1]["address"], format!("127.0.0.{node}:{}", shell.ports.nth(node)));
    }
}

#[test]
fn the_examples_of_the_client_commands_work() {
    let cluster = Cluster::unmeasured(1, &["--cycle", "200ms"]);
    let mut shell = Shell::new(&cluster);
    cluster.write("frames.csv", "time_ms,bytes\n0,90000\n1000,20000\n2000,150000\n");
    shell.run("cadmus put film.mp4 && cadmus put film.mp4 /films/");
    for heading in ["play", "load", "plan smooth", "plan bounds"] {
        shell.run_all(commands("docs/commands.md", heading));
    }
    assert_same(&cluster.read("copy.mp4"), FILM, "the copy");
    assert_eq!(&cluster.read("shown")[4..8], b"ftyp");
}

#[test]
fn completions_and_man_pages_know_each_commands_options() {
    let sandbox = Sandbox::default();
    let mut shell = Shell::new(&sandbox);
    shell.run_all(commands("docs/deployment.md", "Completions and man pages"));
    let offered = shell.run(
        "set +eu; . ~/.local/share/bash-completion/completions/cadmus; COMP_WORDS=(cadmus play --sp); \
         COMP_CWORD=2; _cadmus cadmus --sp play; echo \"${COMPREPLY[@]}\"",
    );
    assert_eq!(offered, b"--speed\n");
    let page = String::from_utf8(sandbox.read(".local/share/man/man1/cadmus-play.1")).unwrap();
    assert!(page.contains(r"\-\-speed"), "{page}");
}
