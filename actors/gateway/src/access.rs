//! Who may read and who may write.
//!
//! A token or a signed link is something that another web site cannot have. Reading without one rests on where
//! the request comes from, and a browser lends its place on the network to every site that it has open. So such
//! a request must also be addressed to a name of this gateway, and must not be made on another site's behalf.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use actix_web::http::StatusCode;
use actix_web::http::header::{AUTHORIZATION, HOST, HeaderMap, ORIGIN, REFERER, WWW_AUTHENTICATE};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use cadmus_protocol::{ObjectPath, UnixTime};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::config::GatewayConfig;
use crate::http::failure::{Failure, Outcome};
use crate::http::header;
use crate::http::target::Query;
use crate::link::{SignedLink, Signer};
use crate::link_sessions::{LinkSession, LinkSessions};
use crate::peers::Gateways;

/// The right by which a request reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grant {
    /// The library is open to whoever reaches the listener.
    Open,
    /// A signed link that expires at this time.
    Link(UnixTime),
    Token,
}

/// The bearer token, and the key of signed links that is made from it.
#[derive(Debug)]
struct Token {
    text: String,
    signer: Signer,
}

impl Token {
    fn new(text: &str) -> Self {
        Self { text: text.trim().to_owned(), signer: Signer::new(text) }
    }
}

#[derive(Debug)]
pub(crate) struct Policy {
    token: RwLock<Token>,
    pub(crate) link_sessions: LinkSessions,
    open: bool,
    tls: bool,
    origins: Vec<String>,
    hosts: Vec<String>,
    gateways: watch::Receiver<Arc<Gateways>>,
}

impl Policy {
    pub(crate) fn new(
        config: &GatewayConfig,
        loopback: bool,
        gateways: watch::Receiver<Arc<Gateways>>,
    ) -> Self {
        let own_host = config.url.as_deref().and_then(|url| url.split_once("://")).map(|(_, host)| host);
        let hosts = config.allowed_hosts.iter().map(String::as_str).chain(own_host);
        Self {
            token: RwLock::new(Token::new(&config.token)),
            link_sessions: LinkSessions::default(),
            open: loopback || config.public,
            tls: config.tls.is_some(),
            origins: config
                .cors_origins
                .iter()
                .map(|origin| origin.trim_end_matches('/').to_owned())
                .collect(),
            hosts: hosts.map(|host| host_name(host).to_owned()).collect(),
            gateways,
        }
    }

    pub(crate) fn replace_token(&self, token: &str) {
        *self.token.write().unwrap_or_else(PoisonError::into_inner) = Token::new(token);
    }

    fn token(&self) -> RwLockReadGuard<'_, Token> {
        self.token.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn signed_link(&self, path: &ObjectPath, expires: UnixTime) -> SignedLink {
        self.token().signer.link(path, expires)
    }

    /// The parameters that make an address of `path` a signed link.
    pub(crate) fn link_query(&self, path: &ObjectPath, expires: UnixTime) -> String {
        self.token().signer.query(path, expires)
    }

    pub(crate) fn write(&self, headers: &HeaderMap) -> Outcome<()> {
        match self.bearer(headers) {
            Some(true) => Ok(()),
            Some(false) => Err(unauthorised("the token is wrong; it is the text of the file `http-token`")),
            None => Err(unauthorised("this needs `Authorization: Bearer` with the text of `http-token`")),
        }
    }

    /// Judges a read of the library as a whole.
    pub(crate) fn read(&self, headers: &HeaderMap) -> Outcome<Grant> {
        match self.bearer(headers) {
            Some(true) => Ok(Grant::Token),
            Some(false) if !self.open => self.write(headers).map(|()| Grant::Token),
            _ => self.read_openly(headers),
        }
    }

    /// Judges a read as if it had no token.
    pub(crate) fn read_openly(&self, headers: &HeaderMap) -> Outcome<Grant> {
        let forbidden = |reason| Err(Failure::new(StatusCode::FORBIDDEN, reason));
        if !self.open {
            Err(unauthorised("this library is private: reading needs the token or a signed link"))
        } else if !self.is_own_host(headers) {
            forbidden(
                "the gateway does not go by this host name; use its address, or add the name to `allowed_hosts`",
            )
        } else if is_for_another_site(headers) && !self.trusts_site(headers) {
            forbidden(
                "another site may not read the library; use a signed link, or add the site to `cors_origins`",
            )
        } else {
            Ok(Grant::Open)
        }
    }

    /// Judges a read of one file, for which a signed link will also do.
    pub(crate) fn read_file(
        &self,
        headers: &HeaderMap,
        path: &ObjectPath,
        query: &Query,
        now: UnixTime,
    ) -> Outcome<Grant> {
        let link = self.token().signer.verify(path, query, now);
        match link {
            Ok(Some(expires)) => Ok(Grant::Link(expires)),
            Ok(None) => self.read(headers),
            Err(fault) => Err(Failure::new(StatusCode::FORBIDDEN, fault)),
        }
    }

    /// Judges a read of a segment or a media playlist. A link that it was playing from before the token changed will do.
    pub(crate) fn read_in_session(
        &self,
        headers: &HeaderMap,
        path: &ObjectPath,
        query: &Query,
        now: UnixTime,
    ) -> Outcome<Grant> {
        let judged = self.read_file(headers, path, query, now);
        let Some(session) = LinkSession::of(path, query) else { return judged };
        if let Ok(Grant::Link(expires)) = judged {
            self.link_sessions.note(session, expires, Instant::now());
            return judged;
        }
        self.link_sessions.resume(&session, now, Instant::now()).map(Grant::Link).map_or(judged, Ok)
    }

    /// Whether the request comes from a page of one of the configured origins, or of one of the gateways.
    pub(crate) fn trusts_site(&self, headers: &HeaderMap) -> bool {
        // A plain `<video src>` sends no `Origin`.
        let page = header(headers, ORIGIN).or_else(|| header(headers, REFERER).map(origin_of));
        let is_page = |origin: &str| page.is_some_and(|page| page.eq_ignore_ascii_case(origin));
        self.origins.iter().any(|origin| origin == "*" || is_page(origin))
            || page.is_some_and(|page| self.gateways.borrow().served(page))
    }

    /// Whether the request's bearer token is right, if it has one.
    fn bearer(&self, headers: &HeaderMap) -> Option<bool> {
        let (scheme, token) = header(headers, AUTHORIZATION)?.split_once(' ')?;
        let is_right = verify_slices_are_equal(token.trim().as_bytes(), self.token().text.as_bytes()).is_ok();
        scheme.eq_ignore_ascii_case("bearer").then_some(is_right)
    }

    /// Anyone can point a name of theirs at this machine, but cannot do so with an address, with `localhost`, or
    /// with a name that the certificate does not have.
    fn is_own_host(&self, headers: &HeaderMap) -> bool {
        let Some(host) = headers.get(HOST) else { return true };
        let name = host_name(host.to_str().unwrap_or_default()).to_ascii_lowercase();
        self.tls
            || name.parse::<Ipv4Addr>().is_ok()
            || name.parse::<Ipv6Addr>().is_ok()
            || name == "localhost"
            || name.ends_with(".localhost")
            || self.hosts.iter().any(|host| host == "*" || host.eq_ignore_ascii_case(&name))
    }
}

fn unauthorised(reason: &str) -> Failure {
    Failure::new(StatusCode::UNAUTHORIZED, reason).with(WWW_AUTHENTICATE, "Bearer realm=\"cadmus\"")
}

/// Following a link from another site is the user's own doing, and shows that site nothing.
fn is_for_another_site(headers: &HeaderMap) -> bool {
    match header(headers, "sec-fetch-site") {
        Some("same-origin" | "none") => false,
        Some(_) => header(headers, "sec-fetch-dest") != Some("document"),
        None => header(headers, ORIGIN).is_some_and(|origin| {
            origin.split_once("://").map(|(_, authority)| authority) != header(headers, HOST)
        }),
    }
}

fn host_name(authority: &str) -> &str {
    match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next().unwrap_or_default(),
        None => authority.split(':').next().unwrap_or_default().trim_end_matches('.'),
    }
}

fn origin_of(url: &str) -> &str {
    url.match_indices('/').nth(2).map_or(url, |(path, _)| &url[..path])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::headers;
    use crate::routes::Route;

    fn policy(loopback: bool, public: bool) -> Policy {
        let config = GatewayConfig {
            token: "secret\n".to_owned(),
            tls: None,
            public,
            cors_origins: vec!["https://friend.example/".to_owned()],
            allowed_hosts: vec!["Films.example".to_owned()],
            trusted_proxies: Vec::new(),
            url: Some("http://tv.example:7400".to_owned()),
            takeover_reserve: 1.0,
            links: Vec::new(),
            spool_dir: "spool".into(),
            ready: Arc::new(|| Ok(())),
        };
        Policy::new(&config, loopback, watch::channel(Arc::default()).1)
    }

    fn read(policy: &Policy, given: &[(&str, &str)]) -> Result<Grant, u16> {
        policy.read(&headers(given)).map_err(|failure| failure.status.as_u16())
    }

    #[test]
    fn writing_always_needs_the_token() {
        let write = |value| policy(true, true).write(&headers(&[("authorization", value)])).is_ok();
        assert!(write("Bearer secret") && write("bearer  secret"));
        assert!(!write("Bearer secre") && !write("Bearer ") && !write("Basic secret") && !write("secret"));
    }

    #[test]
    fn beyond_loopback_reading_needs_the_token_or_a_link_unless_the_library_is_public() {
        let private = policy(false, false);
        assert_eq!(read(&private, &[]), Err(401));
        assert_eq!(read(&private, &[("authorization", "Bearer guess")]), Err(401));
        assert_eq!(read(&private, &[("authorization", "Bearer secret"), ("host", "any")]), Ok(Grant::Token));
        assert_eq!(read(&policy(false, true), &[]), Ok(Grant::Open));

        let path = "/film".parse().unwrap();
        let link = Query::parse(&private.token().signer.query(&path, UnixTime(9)));
        let grant =
            private.read_file(&headers(&[("sec-fetch-site", "cross-site")]), &path, &link, UnixTime(8));
        assert_eq!(grant.unwrap(), Grant::Link(UnixTime(9)));
    }

    #[test]
    fn a_name_that_someone_else_pointed_here_reads_nothing() {
        let open = policy(true, false);
        for host in [
            "127.0.0.1:7400",
            "[::1]:7400",
            "LocalHost",
            "tv.localhost:1",
            "films.example.:7400",
            "tv.example",
        ] {
            assert_eq!(read(&open, &[("host", host)]), Ok(Grant::Open), "{host}");
        }
        for host in ["other.example:7400", "127.0.0.1.other.example", "localhost.other.example", ""] {
            assert_eq!(read(&open, &[("host", host), ("sec-fetch-site", "same-origin")]), Err(403), "{host}");
        }
    }

    #[test]
    fn another_site_may_link_to_the_library_but_not_fetch_or_embed_it() {
        let from = |site, destination, page| {
            let given = [("sec-fetch-site", site), ("sec-fetch-dest", destination), ("referer", page)];
            read(&policy(true, false), &given).is_ok()
        };
        assert!(from("cross-site", "document", "https://other.example/"));
        assert!(from("same-origin", "video", "http://localhost:7400/"));
        assert!(from("cross-site", "video", "https://friend.example/watch"));
        assert!(!from("cross-site", "video", "https://friend.example.other.example/"));
        assert!(!from("cross-site", "iframe", "https://other.example/"));
        assert!(!from("same-site", "empty", "http://localhost:8080/"));

        let origin = |origin| read(&policy(true, false), &[("host", "10.0.0.1:7400"), ("origin", origin)]);
        assert_eq!(origin("http://10.0.0.1:7400"), Ok(Grant::Open));
        assert_eq!(origin("http://10.0.0.1:8080"), Err(403));
        assert_eq!(origin("null"), Err(403));
    }

    #[test]
    fn a_mutated_request_reads_a_private_library_only_with_the_token_or_the_signature() {
        let open = policy(true, false);
        let private = policy(false, false);
        let film: ObjectPath = "/caf\u{e9} 1.mp4".parse().unwrap();
        let link = private.signed_link(&film, UnixTime(1000));
        let signature = link.hls.rsplit('=').next().unwrap();
        let seeds = [
            &link.media,
            &link.hls,
            "/media/a/b%2Fc?start=1:30\nauthorization: Bearer secret\nhost: [::1]:7400",
            "/api/list/a\nhost: films.example.:80\norigin: http://x\nreferer: https://friend.example/a",
        ];
        cadmus_fuzz::text(3000, &seeds, |request| {
            let target = request.lines().next().unwrap_or_default();
            let (route, query) = target.split_once('?').unwrap_or((target, ""));
            let headers = crate::http::fields(request);
            let query = Query::parse(query);
            assert!(open.read(&headers).ok() != Some(Grant::Token) || request.contains("secret"));
            let Ok(Route::Media(path) | Route::Hls(path, _)) = Route::parse(route) else { return false };
            match private.read_file(&headers, &path, &query, UnixTime(0)) {
                Ok(Grant::Token) => assert!(request.contains("secret")),
                Ok(grant) => assert_eq!(
                    (grant, &path, query.text("signature")),
                    (Grant::Link(UnixTime(1000)), &film, Some(signature))
                ),
                Err(_) => return false,
            }
            true
        });
    }
}
