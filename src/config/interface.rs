//! The speed of a network interface, where it means something.

use std::fs;
use std::path::Path;

use cadmus_protocol::BitRate;

use super::control_group::number_in;

/// How many layers of bonds and VLANs are looked through.
const DEEPEST_STACK: usize = 8;

/// The speed of the interface with `name` and `index`, by its folder in `interfaces`.
pub(super) fn speed(interfaces: &Path, name: &str, index: Option<u32>) -> Option<BitRate> {
    let folder = interfaces.join(name.split(':').next()?);
    // A process that has only changed its network namespace still sees the folders of the old one.
    let is_same = index.is_none_or(|index| number_in(&folder.join("ifindex")) == Some(index.into()));
    // Wireless and many virtual interfaces report no speed, or -1.
    let megabits =
        number_in(&folder.join("speed")).filter(|speed| (1..u64::from(u32::MAX)).contains(speed))?;
    (is_same && is_hardware(&folder, DEEPEST_STACK)).then(|| BitRate::mbit(megabits))
}

/// Whether it is a network card, or a bond or VLAN of nothing but cards.
///
/// veth and tun devices report a constant. A bridge reports its fastest port, which viewers may not be behind.
fn is_hardware(folder: &Path, depth: usize) -> bool {
    if folder.join("device").exists() {
        return true;
    }
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut lower =
        entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"lower_")).peekable();
    depth > 0
        && !folder.join("bridge").exists()
        && lower.peek().is_some()
        && lower.all(|entry| is_hardware(&entry.path(), depth - 1))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn only_a_speed_that_comes_from_network_cards_is_believed() {
        let root = tempfile::tempdir().unwrap();
        for (name, reported, entries, believed) in [
            ("eth0", "1000", &["device"][..], Some(1000)),
            ("eth1", "1000", &["device"], Some(1000)),
            ("virtio", "-1", &["device"], None),
            ("bond0", "2000", &["lower_eth0", "lower_eth1"], Some(2000)),
            ("bond0.7", "2000", &["lower_bond0"], Some(2000)),
            ("veth0", "10000", &[], None),
            ("veth0.7", "10000", &["lower_veth0"], None),
            ("br0", "1000", &["bridge", "lower_eth0"], None),
        ] {
            let folder = root.path().join(name);
            fs::create_dir(&folder).unwrap();
            fs::write(folder.join("speed"), reported).unwrap();
            fs::write(folder.join("ifindex"), "2\n").unwrap();
            for entry in entries {
                match entry.strip_prefix("lower_") {
                    Some(lower) => symlink(root.path().join(lower), folder.join(entry)).unwrap(),
                    None => fs::create_dir(folder.join(entry)).unwrap(),
                }
            }
            assert_eq!(speed(root.path(), name, Some(2)), believed.map(BitRate::mbit), "{name}");
        }
        assert_eq!(speed(root.path(), "eth0:1", Some(2)), Some(BitRate::mbit(1000)));
        assert_eq!(speed(root.path(), "eth0", Some(3)), None);
    }
}
