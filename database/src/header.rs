//! Guards the byte of flags in redb's header, which no checksum covers.
//!
//! One of its bits says which of two commits is the current one. If that flips, the file opens as it was a commit
//! earlier, and passes its integrity check. So two copies of the byte are kept in the padding that follows it, in the
//! same sector. redb ignores the padding and writes it as zeros, so a release that keeps no copies leaves no stale ones.

const FLAGS: usize = 9;
const RECOVERY_REQUIRED: u8 = 2;
const PADDING: std::ops::Range<usize> = 10..12;

/// The second is inverted, so that zeros are not taken for copies.
fn copies_of(flags: u8) -> [u8; 2] {
    [flags, !flags]
}

/// `header` as it is stored.
pub(crate) fn with_copied_flags(header: &[u8]) -> Vec<u8> {
    let mut stored = header.to_vec();
    if let Some(padding) = stored.get_mut(PADDING) {
        padding.copy_from_slice(&copies_of(header[FLAGS]));
    }
    stored
}

/// Gives a stored header the flags on which its two copies agree.
pub(crate) fn restore_flags(header: &mut [u8]) {
    if let Some(&[first, second]) = header.get(PADDING)
        && copies_of(first) == [first, second]
    {
        header[FLAGS] = first;
    }
}

/// Makes a header say that its file was closed, and needs no recovery from a crash.
pub(crate) fn mark_closed(header: &mut [u8]) {
    if let Some(flags) = header.get_mut(FLAGS) {
        *flags &= !RECOVERY_REQUIRED;
    }
}
