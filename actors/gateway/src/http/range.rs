//! The `Range` header (RFC 9110, section 14).

use std::ops::Range;

/// A header with more ranges than this is ignored.
const MAX_RANGES: usize = 16;

/// The part of a representation that a request asks for.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Selection {
    /// All of it, with status 200.
    Whole,
    /// One range.
    One(Range<u64>),
    /// Two or more ranges, in the order asked for, that do not touch.
    Several(Vec<Range<u64>>),
    /// Nothing that exists.
    Unsatisfiable,
}

impl Selection {
    /// What `header` selects of a representation of `size` bytes.
    pub(crate) fn of(header: Option<&str>, size: u64) -> Self {
        let set = match header.and_then(|header| header.split_once('=')) {
            Some((unit, set)) if unit.eq_ignore_ascii_case("bytes") => set,
            _ => return Self::Whole,
        };
        let specs: Vec<&str> = set.split(',').map(str::trim).filter(|spec| !spec.is_empty()).collect();
        // No `Content-Range` can describe a part of nothing, and players open every file with `bytes=0-`.
        if size == 0 || specs.len() > MAX_RANGES {
            return Self::Whole;
        }
        let Some(asked) = specs.iter().map(|spec| resolve(spec, size)).collect::<Option<Vec<_>>>() else {
            return Self::Unsatisfiable;
        };
        let asked = asked.into_iter().filter(|range| !range.is_empty());
        let mut ranges: Vec<_> = asked.clone().collect();
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            if touches {
                earlier.end = earlier.end.max(later.end);
            }
            touches
        });
        ranges.sort_by_key(|merged| asked.clone().position(|range| merged.contains(&range.start)));
        match ranges.as_slice() {
            [] => Self::Unsatisfiable,
            [only] => Self::One(only.clone()),
            _ => Self::Several(ranges),
        }
    }
}

/// The value of `Content-Range` for a range that is not empty.
pub(crate) fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

/// Nothing if `spec` is malformed, and an empty range if it lies past the end.
fn resolve(spec: &str, size: u64) -> Option<Range<u64>> {
    match spec.split_once('-')? {
        ("", suffix) => Some(size.saturating_sub(number(suffix)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then_some(first..last.saturating_add(1).min(size))
        }
    }
}

/// A position too large to hold is past the end of any file, so it saturates.
fn number(digits: &str) -> Option<u64> {
    let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::Selection::*;
    use super::*;

    fn select(header: &str) -> Selection {
        Selection::of(Some(header), 10_000)
    }

    #[test]
    fn the_examples_of_rfc_9110_select_what_it_says() {
        assert_eq!(select("bytes=0-499"), One(0..500));
        assert_eq!(select("bytes=500-999"), One(500..1000));
        assert_eq!(select("bytes=-500"), One(9500..10_000));
        assert_eq!(select("bytes=9500-"), One(9500..10_000));
        assert_eq!(select("bytes=0-0,-1"), Several(vec![0..1, 9999..10_000]));
        assert_eq!(
            select("bytes= 0-999, 4500-5499, -1000"),
            Several(vec![0..1000, 4500..5500, 9000..10_000])
        );
        assert_eq!(select("bytes=500-600,601-999"), One(500..1000));
        assert_eq!(select("bytes=500-700,601-999"), One(500..1000));
    }

    #[test]
    fn parts_keep_the_order_of_the_header_as_section_15_3_7_2_asks() {
        assert_eq!(select("bytes=-1,0-0"), Several(vec![9999..10_000, 0..1]));
        assert_eq!(select("bytes=55-69,0-9,50-59"), Several(vec![50..70, 0..10]));
    }

    #[test]
    fn a_range_is_cut_at_the_end_however_large_its_numbers() {
        assert_eq!(select("bytes=9000-18446744073709551615"), One(9000..10_000));
        assert_eq!(select("bytes=9000-99999999999999999999999"), One(9000..10_000));
        assert_eq!(select("bytes=-99999999999999999999999"), One(0..10_000));
        assert_eq!(select("BYTES=0-1,10000-"), One(0..2));
    }

    #[test]
    fn a_range_past_the_end_or_malformed_is_unsatisfiable() {
        for set in ["10000-", "10000-10001", "99999999999999999999999-", "-0", "5-2", "", "-", "a-b", "+1-2"]
        {
            assert_eq!(select(&format!("bytes={set}")), Unsatisfiable, "{set}");
        }
    }

    #[test]
    fn other_units_too_many_ranges_and_empty_files_get_the_whole() {
        assert_eq!(select("frames=0-1"), Whole);
        assert_eq!(select(&format!("bytes={}", "0-0,".repeat(17))), Whole);
        assert_eq!(Selection::of(Some("bytes=0-"), 0), Whole);
        assert_eq!(Selection::of(None, 10), Whole);
    }

    #[test]
    fn a_mutated_range_selects_only_bytes_that_exist_and_each_once() {
        cadmus_fuzz::text(
            3000,
            &["bytes=0-499", "bytes=-500", "Bytes=9500-, 0-0,-1 ,500-600,601-999"],
            |header| {
                [1, 10_000, u64::MAX].into_iter().all(|size| {
                    let mut ranges = match Selection::of(Some(header), size) {
                        Selection::One(range) => vec![range],
                        Selection::Several(ranges) => ranges,
                        Selection::Whole | Selection::Unsatisfiable => return size == 1,
                    };
                    ranges.sort_by_key(|range| range.start);
                    let edges: Vec<u64> = ranges.iter().flat_map(|range| [range.start, range.end]).collect();
                    assert!(
                        edges.is_sorted_by(|one, next| one < next) && edges.last() <= Some(&size),
                        "{edges:?}"
                    );
                    true
                })
            },
        );
    }
}
