//! A child process whose output is kept in files, so that it never blocks on a pipe.

use std::fs;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::ports::exclude_children;
use super::{PATIENCE, Request, wait_for, wait_within};

/// A running command.
pub struct Process {
    child: Child,
    title: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    /// Starts any command, with a pipe for its standard input.
    pub fn spawn(mut command: Command) -> Self {
        let stdout = NamedTempFile::new().unwrap();
        let stderr = NamedTempFile::new().unwrap();
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let title = Vec::from_iter(words.map(|word| word.to_string_lossy())).join(" ");
        command.stdin(Stdio::piped()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let _turn = exclude_children();
        let child = command.spawn().unwrap_or_else(|cause| panic!("cannot run {title}: {cause}"));
        Self { child, title, stdout, stderr }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard input, which ends when the result is dropped.
    pub fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("standard input is already taken")
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Whether it has not ended.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Waits until its standard output or its log holds `text`.
    #[track_caller]
    pub fn wait_for_text(&mut self, text: &str) {
        self.wait_until(text, |process| {
            process.log().contains(text) || String::from_utf8_lossy(&process.stdout()).contains(text)
        });
    }

    /// Waits until it answers `/healthz` on `port` with 200.
    #[track_caller]
    pub fn wait_healthy(&mut self, port: u16) {
        let probe = Request::new(port, "GET", "/healthz");
        self.wait_until("/healthz", |_| probe.try_send().is_ok_and(|response| response.status == 200));
    }

    #[track_caller]
    fn wait_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        wait_for(what, || {
            let running = self.is_running();
            let holds = holds(self);
            assert!(running || holds, "{} ended before {what}", self.title);
            holds.then_some(())
        });
    }

    /// Closes its standard input and waits for its end.
    #[track_caller]
    pub fn finish(self) -> Output {
        self.finish_within(PATIENCE)
    }

    /// As [`Process::finish`], for a command that is meant to take long.
    #[track_caller]
    pub fn finish_within(mut self, limit: Duration) -> Output {
        drop(self.child.stdin.take());
        let status =
            wait_within(limit, &format!("the end of {}", self.title), || self.child.try_wait().unwrap());
        Output { code: status.code(), stdout: self.stdout(), stderr: self.log(), title: self.title.clone() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- log of {}\n{}", self.title, self.log());
        }
    }
}

/// What a command left when it ended.
pub struct Output {
    /// Its exit status, or nothing if a signal ended it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
    title: String,
}

impl Output {
    /// Asserts that it succeeded.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}\n{}", self.title, self.stderr);
        self
    }

    /// Asserts that it ended with status `code` and one line on standard error, and returns that line.
    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        assert_eq!(
            (self.code, self.stderr.lines().count()),
            (Some(code), 1),
            "{}\n{}",
            self.title,
            self.stderr
        );
        self.stderr.trim_end().to_owned()
    }

    /// The standard output of a command that succeeded, as text.
    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok().stdout).unwrap()
    }

    /// The standard output of a command that succeeded, as JSON.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        let text = self.text();
        serde_json::from_str(&text).unwrap_or_else(|cause| panic!("{cause}: {text}"))
    }
}
