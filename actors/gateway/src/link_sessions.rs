//! The HLS viewers who are playing from a signed link.
//!
//! A new token revokes every link. An HLS player shows its link again for each segment, so it would be cut off in the
//! middle of a title. One that is playing may therefore go on, until it rests or its link expires.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use cadmus_protocol::{ObjectPath, UnixTime};
use tokio::time::Instant;

use crate::http::target::Query;

/// A viewer who asks for nothing for this long needs a link that is good.
const IDLE: Duration = Duration::from_secs(120);
/// As many as the streams that a node can reserve.
const MAX_SESSIONS: usize = 32_768;

/// A digest of a title, a viewing's id and a link, so that its size does not depend on the request.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LinkSession([u8; 32]);

impl LinkSession {
    pub(crate) fn of(path: &ObjectPath, query: &Query) -> Option<Self> {
        let parts = [path.as_str(), query.text("v")?, query.text("expires")?, query.text("signature")?];
        digest(&SHA256, format!("{parts:?}").as_bytes()).as_ref().try_into().ok().map(Self)
    }
}

#[derive(Debug)]
struct LastRequest {
    link_expires: UnixTime,
    at: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct LinkSessions(Mutex<BTreeMap<LinkSession, LastRequest>>);

impl LinkSessions {
    /// Notes a request whose link was found good.
    pub(crate) fn note(&self, session: LinkSession, link_expires: UnixTime, now: Instant) {
        let mut sessions = self.sessions();
        if sessions.len() < MAX_SESSIONS || sessions.contains_key(&session) {
            sessions.insert(session, LastRequest { link_expires, at: now });
        }
    }

    /// When the link of `session` expires, if the session may go on with it.
    pub(crate) fn resume(&self, session: &LinkSession, wall: UnixTime, now: Instant) -> Option<UnixTime> {
        let mut sessions = self.sessions();
        let last =
            sessions.get_mut(session).filter(|last| wall < last.link_expires && now < last.at + IDLE)?;
        last.at = now;
        Some(last.link_expires)
    }

    pub(crate) fn expire(&self, now: Instant) {
        self.sessions().retain(|_, last| now < last.at + IDLE);
    }

    fn sessions(&self) -> MutexGuard<'_, BTreeMap<LinkSession, LastRequest>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_goes_on_only_with_its_own_title_until_it_rests_or_its_link_expires() {
        let session = |path: &str, id: u32| {
            let query = Query::parse(&format!("v={id}&expires=900&signature=old"));
            LinkSession::of(&path.parse().unwrap(), &query).unwrap()
        };
        let sessions = LinkSessions::default();
        let start = Instant::now();
        sessions.note(session("/film", 1), UnixTime(900), start);
        let goes_on = |path, id, wall, seconds| {
            sessions
                .resume(&session(path, id), UnixTime(wall), start + Duration::from_secs(seconds))
                .is_some()
        };
        assert!(!goes_on("/film", 2, 0, 1) && !goes_on("/other", 1, 0, 1));
        assert!(goes_on("/film", 1, 0, 119) && goes_on("/film", 1, 899, 238));
        assert!(!goes_on("/film", 1, 900, 239));
        assert!(!goes_on("/film", 1, 0, 358));
    }
}
