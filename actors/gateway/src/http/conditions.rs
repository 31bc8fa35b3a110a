//! Validators and conditional requests (RFC 9110, section 13).

use std::time::{Duration, SystemTime};

use actix_web::http::header::{
    HeaderMap, HeaderName, HttpDate, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE,
    IF_UNMODIFIED_SINCE, RANGE,
};
use cadmus_protocol::UnixTime;

use super::header;

/// The end of the year 9999, after which HTTP has no dates.
const LAST_DATE: u64 = 253_402_300_799;

/// What tells one version of a file from another.
#[derive(Debug)]
pub(crate) struct Validators {
    /// The strong entity tag, with its quotes.
    pub(crate) tag: String,
    pub(crate) modified: HttpDate,
}

/// What a request's preconditions come to.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Proceed,
    /// 304 for a read, and 412 for a write.
    Unchanged,
    /// 412.
    Failed,
}

impl Validators {
    pub(crate) fn new(revision: u64, modified: UnixTime) -> Self {
        let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(modified.0.min(LAST_DATE));
        Self { tag: format!("\"{revision:016x}\""), modified: modified.into() }
    }

    /// Judges a GET or a HEAD, in the order of section 13.2.2.
    pub(crate) fn judge_read(&self, headers: &HeaderMap) -> Verdict {
        let since = date(headers, IF_MODIFIED_SINCE).filter(|_| !headers.contains_key(IF_NONE_MATCH));
        match self.judge(headers) {
            Verdict::Proceed if since.is_some_and(|since| self.modified <= since) => Verdict::Unchanged,
            verdict => verdict,
        }
    }

    /// Whether a PUT or a DELETE may go ahead on a path that holds `current`.
    pub(crate) fn allow_write(current: Option<&Self>, headers: &HeaderMap) -> bool {
        current.map_or(!headers.contains_key(IF_MATCH), |current| current.judge(headers) == Verdict::Proceed)
    }

    /// The `Range` header, unless `If-Range` names another version.
    pub(crate) fn range<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        let same = !headers.contains_key(IF_RANGE)
            || header(headers, IF_RANGE) == Some(&self.tag)
            || date(headers, IF_RANGE) == Some(self.modified);
        header(headers, RANGE).filter(|_| same)
    }

    fn judge(&self, headers: &HeaderMap) -> Verdict {
        let holds = if headers.contains_key(IF_MATCH) {
            tags(headers, IF_MATCH).any(|tag| tag == "*" || tag == self.tag)
        } else {
            date(headers, IF_UNMODIFIED_SINCE).is_none_or(|since| self.modified <= since)
        };
        let weakly_matches = |tag: &str| tag == "*" || tag.strip_prefix("W/").unwrap_or(tag) == self.tag;
        if !holds {
            Verdict::Failed
        } else if tags(headers, IF_NONE_MATCH).any(weakly_matches) {
            Verdict::Unchanged
        } else {
            Verdict::Proceed
        }
    }
}

fn tags(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lists = headers.get_all(name).filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(str::trim)
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<HttpDate> {
    header(headers, name)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;
    use crate::http::headers;

    const TAG: &str = "\"00000000000000ab\"";
    const WEAK: &str = "W/\"00000000000000ab\"";
    const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

    fn current() -> Validators {
        Validators::new(0xab, UnixTime(784_111_777))
    }

    #[test]
    fn reads_are_judged_in_the_order_of_rfc_9110() {
        for (given, verdict) in [
            (vec![], Proceed),
            (vec![("if-match", TAG)], Proceed),
            (vec![("if-match", WEAK)], Failed),
            (vec![("if-match", "*"), ("if-unmodified-since", BEFORE)], Proceed),
            (vec![("if-unmodified-since", BEFORE), ("if-none-match", TAG)], Failed),
            (vec![("if-unmodified-since", MODIFIED)], Proceed),
            (vec![("if-none-match", "\"a\", W/\"00000000000000ab\"")], Unchanged),
            (vec![("if-none-match", "\"a\""), ("if-modified-since", MODIFIED)], Proceed),
            (vec![("if-modified-since", MODIFIED)], Unchanged),
            (vec![("if-modified-since", "Sunday, 06-Nov-94 08:49:37 GMT")], Unchanged),
            (vec![("if-modified-since", BEFORE)], Proceed),
            (vec![("if-modified-since", "yesterday")], Proceed),
        ] {
            assert_eq!(current().judge_read(&headers(&given)), verdict, "{given:?}");
        }
    }

    #[test]
    fn a_range_counts_only_if_if_range_matches_strongly() {
        for (validator, counts) in [(TAG, true), (MODIFIED, true), (WEAK, false), (BEFORE, false)] {
            let given = headers(&[("range", "bytes=0-1"), ("if-range", validator)]);
            assert_eq!(current().range(&given).is_some(), counts, "{validator}");
        }
    }

    #[test]
    fn a_write_can_require_that_the_file_exists_or_that_it_does_not() {
        let create = headers(&[("if-none-match", "*")]);
        let update = headers(&[("if-match", TAG)]);
        assert!(Validators::allow_write(None, &create));
        assert!(!Validators::allow_write(Some(&current()), &create));
        assert!(!Validators::allow_write(None, &update));
        assert!(Validators::allow_write(Some(&current()), &update));
    }

    #[test]
    fn a_mutated_condition_that_stops_a_read_stops_a_write() {
        let file = Validators::new(0xab, UnixTime(784_111_777));
        let seeds = [
            "if-match: \"1\", \"00000000000000ab\"\nif-none-match: W/\"00000000000000ab\", *",
            "if-unmodified-since: Sun, 06 Nov 1994 08:49:37 GMT\nif-modified-since: Sun Nov  6 08:49:37 1994",
            "range: bytes=0-\nif-range: Sunday, 06-Nov-94 08:49:37 GMT",
        ];
        cadmus_fuzz::text(3000, &seeds, |text| {
            let headers = crate::http::fields(text);
            assert!(file.range(&headers).is_none() || headers.contains_key(RANGE));
            let is_stopped = file.judge_read(&headers) == Verdict::Failed;
            assert!(!(is_stopped && Validators::allow_write(Some(&file), &headers)));
            !is_stopped
        });
    }
}
