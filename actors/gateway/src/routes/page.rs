//! The web page, which is built into the binary.

use actix_web::HttpResponse;
use actix_web::http::header::CONTENT_SECURITY_POLICY;

use crate::http::failure::Outcome;
use crate::peers::Gateways;
use crate::state::State;

/// The page runs only its own files, fetches only from the cluster's `gateways`, and no text can become markup in it.
fn policy(gateways: &Gateways) -> String {
    // The grammar has no way to name an IPv6 address, so its scheme stands for it.
    let source = |url: &str| format!(" {}", url.split_once("//[").map_or(url, |(scheme, _)| scheme));
    let others: String = gateways.urls().map(source).collect();
    format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
         connect-src 'self'{others}; media-src 'self' blob:{others}; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'"
    )
}

pub(crate) struct Asset {
    name: &'static str,
    text: &'static str,
}

macro_rules! assets {
    ($($name:literal),*) => {
        [$(Asset { name: $name, text: include_str!(concat!("../../web/", $name)) }),*]
    };
}

static ASSETS: &[Asset] = &assets![
    "index.html",
    "icon.svg",
    "style.css",
    "app.js",
    "api.js",
    "charts.js",
    "clicks.js",
    "cluster.js",
    "dom.js",
    "format.js",
    "gateways.js",
    "library.js",
    "native.js",
    "player.js",
    "queue.js",
    "segments.js",
    "uploads.js",
    "watch.js"
];

impl Asset {
    pub(super) fn find(target: &str) -> Option<&'static Self> {
        let name = match target {
            "/" => "index.html",
            "/favicon.ico" => "icon.svg",
            _ => target.strip_prefix("/web/")?,
        };
        ASSETS.iter().find(|asset| asset.name == name)
    }

    pub(super) async fn answer(&self, state: &State) -> Outcome {
        state.pace_small(self.text.len() as u64).await?;
        let content_type = match self.name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        let mut response = HttpResponse::Ok();
        Ok(response
            .content_type(content_type)
            .insert_header((CONTENT_SECURITY_POLICY, policy(&state.viewings.peers.watch().borrow())))
            .body(self.text))
    }
}
