//! Which of Cadmus's own query parameters each route takes.
//!
//! One that a route would ignore is refused. Any other name is harmless, since players and caches add their own. That
//! goes for `v`, `r`, `live`, `expires` and `signature` too, which Cadmus writes itself but others use as well.

use actix_web::http::Method;

use super::api::Call;
use super::route::Route;
use crate::http::failure::{Failure, Outcome};
use crate::http::target::Query;

/// Each parameter that means something on some route, and where.
const OWN: [(&str, &str); 12] = [
    ("start", "GET /media and /hls"),
    ("end", "/hls/<path>/master.m3u8"),
    ("window", "/hls/<path>/master.m3u8"),
    ("speed", "GET /media"),
    ("scan", "GET /media"),
    ("control", "GET and POST /media"),
    ("do", "POST /media"),
    ("rate", "PUT /media and /record"),
    ("copies", "PUT /media and /record"),
    ("replace", "PUT /media and /record"),
    ("peak_rate", "/record"),
    ("duration", "/record"),
];
/// These are Cadmus's own only under `/api`.
const OWN_IN_API: [(&str, &str); 2] = [("after", "/api/list"), ("q", "/api/search")];

/// Fails if `query` has a parameter that would have no effect.
pub(super) fn check(method: &Method, route: &Route, query: &Query) -> Outcome<()> {
    let Some(taken) = taken_by(method, route) else { return Ok(()) };
    let in_api = if matches!(route, Route::Api(_)) { &OWN_IN_API[..] } else { &[] };
    for (name, home) in OWN.iter().chain(in_api) {
        let mut values = query.all(name);
        let Some(first) = values.next() else { continue };
        if !taken.contains(name) {
            return Err(Failure::bad_request(format!("this route takes no `{name}`, which is for {home}")));
        } else if values.any(|other| other != first) {
            return Err(Failure::bad_request(format!("`{name}` is given twice, with different values")));
        }
    }
    Ok(())
}

/// Nothing for a request whose query is of no concern, such as a preflight or one for the page.
fn taken_by(method: &Method, route: &Route) -> Option<&'static [&'static str]> {
    Some(match (method.as_str(), route) {
        ("GET" | "HEAD", Route::Media(_)) => &["start", "speed", "scan", "control"],
        ("GET" | "HEAD", Route::Hls(..)) => &["start", "end", "window"],
        ("GET" | "HEAD", Route::Api(Call::List(_))) => &["after"],
        ("GET" | "HEAD", Route::Api(Call::Search)) => &["q"],
        ("GET" | "HEAD", Route::Api(_)) | ("DELETE", Route::Media(_)) => &[],
        ("POST", Route::Media(_)) => &["control", "do"],
        ("PUT", Route::Media(_)) => &["rate", "copies", "replace"],
        ("PUT" | "POST", Route::Record(_)) => &["peak_rate", "rate", "duration", "copies", "replace"],
        _ => return None,
    })
}
