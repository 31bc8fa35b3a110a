//! A request, as the routes see it.

use std::net::IpAddr;
use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::Method;
use actix_web::http::header::HeaderMap;

use crate::access::Grant;
use crate::http::target::Query;
use crate::link;
use crate::shared_links::Passage;
use crate::state::State;

/// A request on its way through the gateway.
pub(crate) struct Exchange {
    pub(crate) state: Arc<State>,
    pub(crate) request: HttpRequest,
    pub(crate) query: Query,
    /// The right by which it reads, once that has been checked.
    pub(crate) grant: Option<Grant>,
    pub(crate) passage: Passage,
}

impl Exchange {
    pub(crate) fn new(state: Arc<State>, request: HttpRequest) -> Self {
        let query = Query::parse(request.query_string());
        let exchange = Self { state, request, query, grant: None, passage: Passage::default() };
        Self { passage: Passage::new(&exchange.state.viewings.links, exchange.peer()), ..exchange }
    }

    pub(crate) fn headers(&self) -> &HeaderMap {
        self.request.headers()
    }

    /// The viewer's address: that of the connection, or the one that trusted proxies have forwarded.
    pub(crate) fn peer(&self) -> Option<IpAddr> {
        self.request.peer_addr().map(|peer| self.state.proxies.viewer(peer.ip(), self.headers()))
    }

    /// Whether the connection is that of a trusted proxy.
    pub(crate) fn is_proxied(&self) -> bool {
        self.request.peer_addr().is_some_and(|peer| self.state.proxies.contains(peer.ip()))
    }

    pub(crate) fn is_head(&self) -> bool {
        self.request.method() == Method::HEAD
    }

    /// The parameters of the signed link by which it reads, for the URIs in a playlist.
    ///
    /// They are the request's own, so that no link can be exchanged for one that a newer token has signed.
    pub(crate) fn link_query(&self) -> Option<String> {
        let Some(Grant::Link(expires)) = self.grant else { return None };
        Some(link::query(expires, self.query.text("signature")?))
    }
}
