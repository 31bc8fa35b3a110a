//! Tells whether other programs were at work on the machine while it was measured.

use std::fs;

use cadmus_runtime::allowed_cores;

/// Less than this share of the time of the process's cores is the ordinary hum of a machine.
const CPU_SHARE: f64 = 0.2;
/// The same for storage, as a share of all bytes moved.
const STORAGE_SHARE: f64 = 0.25;
/// A few megabytes are moved by the file system's journal on this process's behalf.
const STORAGE_FLOOR: u64 = 8 << 20;

/// The kernel's counts at one moment. Those that it does not give are zero, and so never show any work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Activity {
    ticks: u64,
    busy_ticks: u64,
    own_ticks: u64,
    bytes: u64,
    own_bytes: u64,
}

impl Activity {
    pub(super) fn now() -> Self {
        let read = |name| fs::read_to_string(format!("/proc/{name}")).unwrap_or_default();
        Self::parse(
            ["stat", "self/stat", "vmstat", "self/io"].map(read).each_ref().map(String::as_str),
            &allowed_cores(),
        )
    }

    fn parse([machine, process, paging, io]: [&str; 4], cores: &[usize]) -> Self {
        let numbers =
            |line: &str| Vec::from_iter(line.split_whitespace().map(|word| word.parse().unwrap_or(0)));
        let after = |text: &str, label: &str| {
            numbers(text.lines().find_map(|line| line.strip_prefix(label)).unwrap_or(""))
        };
        let sum = |numbers: &[u64], skip, count| numbers.iter().skip(skip).take(count).sum::<u64>();
        let total = |text, labels: [&'static str; 2]| {
            labels.map(|label| sum(&after(text, label), 0, 1)).iter().sum::<u64>()
        };
        // Work on cores that the process may not use takes nothing from it.
        let states = Vec::from_iter(cores.iter().map(|core| after(machine, &format!("cpu{core} "))));
        let ticks_in_first = |count| states.iter().map(|states| sum(states, 0, count)).sum();
        Self {
            ticks: ticks_in_first(8),
            // User, niced and system time. Interrupts are left out, since calibration causes many.
            busy_ticks: ticks_in_first(3),
            // The program's name comes before these, and may hold anything.
            own_ticks: sum(&numbers(process.rsplit(')').next().unwrap_or("")), 11, 2),
            bytes: if io.is_empty() { 0 } else { total(paging, ["pgpgin ", "pgpgout "]) << 10 },
            own_bytes: total(io, ["read_bytes:", "write_bytes:"]),
        }
    }

    /// Whether next to nothing has been done since `before`, by this process or any other.
    pub(super) fn was_quiet_since(self, before: Self) -> bool {
        !Self { own_ticks: before.own_ticks, own_bytes: before.own_bytes, ..self }.was_shared_since(before)
    }

    /// Whether others have taken enough since `before` to make the machine seem slower than it is.
    pub(super) fn was_shared_since(self, before: Self) -> bool {
        let rise = |count: fn(Self) -> u64| count(self).saturating_sub(count(before));
        let ticks = rise(|counts| counts.busy_ticks).saturating_sub(rise(|counts| counts.own_ticks));
        let bytes = rise(|counts| counts.bytes).saturating_sub(rise(|counts| counts.own_bytes));
        ticks as f64 > CPU_SHARE * rise(|counts| counts.ticks) as f64
            || bytes > STORAGE_FLOOR && bytes as f64 > STORAGE_SHARE * rise(|counts| counts.bytes) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ZERO: Activity = Activity { ticks: 0, busy_ticks: 0, own_ticks: 0, bytes: 0, own_bytes: 0 };

    #[test]
    fn counts_are_taken_from_the_fields_that_the_kernels_manual_names() {
        let read = Activity::parse(
            [
                "cpu  99 99 99 99\ncpu0 9 9 9 9 9 9 9 9 9 9\ncpu1 1 2 0 8 0 32 0 128 256 512\ncpu10 0 0 4 0 16 0 64 0 0 0\n",
                "70 (a) 1 b) S 1 70 70 0 -1 4194304 500 0 3 0 30 12 7 7 20 0 9",
                "nr_dirty 5\npgpgin 3\npgpgout 4\n",
                "rchar: 9\nread_bytes: 100\nwrite_bytes: 20\ncancelled_write_bytes: 9\n",
            ],
            &[1, 10],
        );
        assert_eq!(read, Activity { ticks: 255, busy_ticks: 7, own_ticks: 42, bytes: 7168, own_bytes: 120 });
        assert_eq!(Activity::parse([""; 4], &[0]), ZERO);
    }

    #[test]
    fn only_the_work_of_others_counts() {
        let alone =
            Activity { ticks: 400, busy_ticks: 390, own_ticks: 370, bytes: 68 << 20, own_bytes: 64 << 20 };
        assert!(!alone.was_shared_since(ZERO) && !alone.was_shared_since(alone));
        assert!(Activity { own_ticks: 190, ..alone }.was_shared_since(ZERO));
        assert!(Activity { bytes: 128 << 20, ..alone }.was_shared_since(ZERO));
        assert!(
            !alone.was_quiet_since(ZERO)
                && Activity { ticks: 400, busy_ticks: 20, ..ZERO }.was_quiet_since(ZERO)
        );
    }
}
