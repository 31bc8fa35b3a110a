//! File systems and network devices that say more than is true. Each is made in a namespace of the node's own.

use cadmus_protocol::messages::recording::Flow;

use super::{after_script, capacity};
use crate::harness::Cluster;

#[test]
#[ignore = "needs root, and a kernel whose tmpfs accepts direct I/O"]
fn a_disk_whose_direct_reads_come_from_memory_is_taken_for_a_hard_disk_until_its_figures_are_given() {
    let given = "access_time = '1ms'\nstroke_time = 0\ntransfer_rate = '8Gbit'\nqueue_depth = 4";
    for (layers, settings, is_cautious) in [("tmpfs", "", true), ("tmpfs", given, false), ("disk", "", false)]
    {
        let cluster = Cluster::init(1, &[]);
        cluster
            .edit(&Cluster::config_of(1), |text| text.replace("[[disk]]", &format!("[[disk]]\n{settings}")));
        let script = format!(
            "mkdir disk tmpfs; mount -t tmpfs none tmpfs; mkdir {layers}/lower {layers}/upper {layers}/work\n\
             mount -t overlay none -o lowerdir={layers}/lower,upperdir={layers}/upper,workdir={layers}/work '{}'",
            cluster.disk_of(1).display()
        );
        let mut node =
            after_script(&cluster, &["unshare", "--mount"], &script, &["node", &Cluster::config_of(1)]);
        node.wait_healthy(cluster.port(1));
        node.wait_for_text("is ready");
        if layers == "tmpfs" {
            // A drive of 7,200 rpm turns 120 times in a second.
            let blocks = capacity(&cluster, 1, Flow::Follow).disk;
            assert_eq!(blocks < 120.0, is_cautious, "{blocks} blocks in a second");
        }
        let log = node.log();
        let warning = log.lines().find(|line| line.contains("WARN") && line.contains("overlay"));
        assert_eq!(warning.is_some_and(|line| line.contains("`access_time`")), is_cautious, "{log}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_speed_of_a_virtual_device_is_not_believed_and_the_node_says_so() {
    const ADDRESS: &str = "198.18.0.1";
    for device in [
        "ip link add name own type veth peer name other; ip link set other up",
        "ip tuntap add name own mode tun",
        "ip link add name own type bridge; ip link add name port up master own type veth peer name other\n\
         ip link set other up",
    ] {
        let cluster = Cluster::init(1, &["--host", ADDRESS, "--emulate-disk", "hdd"]);
        let script = format!(
            "mount -t sysfs none /sys; {device}; ip address add {ADDRESS}/24 dev own\n\
             ip link set own up; ip link set lo up"
        );
        let spawn = |args: &[&str]| after_script(&cluster, &["unshare", "--net", "--mount"], &script, args);
        let settings = spawn(&["node", &Cluster::config_of(1), "--check"]).finish().text();
        assert!(!settings.contains("bit"), "{device}\n{settings}");
        let mut node = spawn(&["node", &Cluster::config_of(1)]);
        node.wait_for_text("is ready");
        assert!(node.log().contains("set `link_rate`"), "{device}");
    }
}
