//! Machines on a private network: a network namespace for each, joined by a bridge. It needs root.
//!
//! The namespaces have no names and no way out, and go when the last handle to them and process in them has gone.

use std::fs::File;
use std::marker::PhantomData;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use cadmus_protocol::BitRate;
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use super::{Cluster, Process};

/// Hosts numbered from 1, each on one port of a switch.
pub struct Lan {
    switch: Namespace,
    hosts: Vec<Namespace>,
}

impl Lan {
    /// A network of `count` hosts.
    pub fn new(count: usize) -> Self {
        let lan = Self { switch: Namespace::new(), hosts: (0..count).map(|_| Namespace::new()).collect() };
        lan.switch.run("ip link add name switch up type bridge");
        for (number, host) in (1..).zip(&lan.hosts) {
            let place = format!("/proc/{}/fd/{}", std::process::id(), host.0.as_raw_fd());
            lan.switch.run(&format!("ip link add name port{number} type veth peer name eth0 netns {place}"));
            lan.switch.run(&format!("ip link set dev port{number} master switch up"));
            host.run(&format!("ip address add {}/24 dev eth0", Self::address(number)));
            host.run("ip link set dev eth0 up");
            host.run("ip link set dev lo up");
        }
        lan
    }

    /// The address of `host`, from a range that is kept for benchmarks (RFC 2544).
    pub fn address(host: usize) -> Ipv4Addr {
        Ipv4Addr::new(198, 18, 0, host as u8)
    }

    /// Moves this thread, and so every socket, thread and process that it makes, to `host` for a while.
    pub fn enter(&self, host: usize) -> Visit {
        self.hosts[host - 1].enter()
    }

    /// Runs `cadmus init` with further `args`, and starts a node on each of the first `nodes` hosts.
    ///
    /// Each gateway is public, and its config passes through `change` first.
    pub fn start(&self, nodes: usize, args: &[&str], change: impl Fn(String) -> String) -> Cluster {
        let hosts = Vec::from_iter((1..=nodes).map(|host| format!("--host={}", Self::address(host))));
        let mut cluster =
            Cluster::init(nodes, &Vec::from_iter(hosts.iter().map(String::as_str).chain(args.to_vec())));
        for node in 1..=nodes {
            let gateway = format!("[gateway]\nlisten = \"0.0.0.0:{}\"\npublic = true", cluster.port(node));
            cluster.edit(&Cluster::config_of(node), |text| change(text.replace("[gateway]", &gateway)));
            let _visit = self.enter(node);
            cluster.start_node(node, &[]);
        }
        for node in 1..=nodes {
            let _visit = self.enter(node);
            cluster.wait_healthy(node);
        }
        cluster
    }

    /// Limits the link of `host` to `rate` in each direction, with a queue of 50 ms.
    pub fn shape(&self, host: usize, rate: BitRate) {
        let bucket = format!("root tbf rate {}bit burst 32k latency 50ms", rate.0);
        self.hosts[host - 1].run(&format!("tc qdisc add dev eth0 {bucket}"));
        self.switch.run(&format!("tc qdisc add dev port{host} {bucket}"));
    }

    /// Silently drops all that passes between `host` and `others`.
    pub fn cut(&self, host: usize, others: &[usize]) {
        let cut = |host: usize, other: usize| {
            self.hosts[host - 1].run(&format!(
                "nft add table ip cut ; add chain ip cut in {{ type filter hook input priority 0 ; }} ; \
                 add rule ip cut in ip saddr {} drop",
                Self::address(other)
            ));
        };
        for other in others {
            cut(host, *other);
            cut(*other, host);
        }
    }

    /// Undoes every cut.
    pub fn heal(&self) {
        self.hosts.iter().for_each(|host| host.run("nft add table ip cut ; delete table ip cut"));
    }
}

struct Namespace(File);

impl Namespace {
    fn new() -> Self {
        let _return = Visit::from_here();
        // SAFETY: only unsharing the table of file descriptors can be unsound, and it stays shared.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("only root can make a network namespace");
        Self::current()
    }

    fn current() -> Self {
        Self(File::open("/proc/thread-self/ns/net").unwrap())
    }

    fn enter(&self) -> Visit {
        let visit = Visit::from_here();
        self.join();
        visit
    }

    fn join(&self) {
        move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    /// Runs a command line, split at spaces, which must succeed.
    fn run(&self, line: &str) {
        let _visit = self.enter();
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words);
        Process::spawn(command).finish().ok();
    }
}

/// A thread's stay on a host. Dropping it takes the thread back.
#[must_use]
pub struct Visit {
    home: Namespace,
    _on_one_thread: PhantomData<*const ()>,
}

impl Visit {
    fn from_here() -> Self {
        Self { home: Namespace::current(), _on_one_thread: PhantomData }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.home.join();
    }
}
