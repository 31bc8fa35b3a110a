//! Links that let their holder read one file until a given time.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use cadmus_protocol::{ObjectPath, UnixTime};

use crate::http::target::{Query, encode_path};

/// How long a link that a gateway signs is good for, unless it is told otherwise.
pub(crate) const LINK_LIFE: Duration = Duration::from_secs(24 * 3600);

/// Two ways to one file, each a path and a query to put after a gateway's address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedLink {
    /// The stored bytes.
    pub media: String,
    /// The master playlist. Its signature covers the whole presentation.
    pub hls: String,
}

/// Signs a link to `path` that every gateway with this `token` honours until `expires`.
pub fn signed_link(token: &str, path: &ObjectPath, expires: UnixTime) -> SignedLink {
    Signer::new(token).link(path, expires)
}

/// What to put after a gateway's address to get the stored bytes of `path`. It is not signed.
pub fn media_address(path: &ObjectPath) -> String {
    format!("/media{}", encode_path(path))
}

pub(crate) fn hls_address(path: &ObjectPath) -> String {
    format!("/hls{}/master.m3u8", encode_path(path))
}

/// Why a link opens nothing.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BadLink {
    #[error("the link has expired")]
    Expired,
    #[error("the link's signature is not for this file on this cluster")]
    Forged,
}

#[derive(Debug)]
pub(crate) struct Signer(hmac::Key);

impl Signer {
    pub(crate) fn new(token: &str) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, token.trim().as_bytes()))
    }

    pub(crate) fn link(&self, path: &ObjectPath, expires: UnixTime) -> SignedLink {
        let media = media_address(path);
        let hls = hls_address(path);
        let query = self.query(path, expires);
        SignedLink { media: format!("{media}?{query}"), hls: format!("{hls}?{query}") }
    }

    /// The parameters that make an address of `path` a signed link.
    pub(crate) fn query(&self, path: &ObjectPath, expires: UnixTime) -> String {
        query(expires, &URL_SAFE_NO_PAD.encode(hmac::sign(&self.0, &statement(path, expires))))
    }

    /// When the link in `query` expires, or nothing if there is none.
    pub(crate) fn verify(
        &self,
        path: &ObjectPath,
        query: &Query,
        now: UnixTime,
    ) -> Result<Option<UnixTime>, BadLink> {
        let Some(signature) = query.text("signature") else { return Ok(None) };
        let signature = URL_SAFE_NO_PAD.decode(signature).map_err(|_| BadLink::Forged)?;
        let expires =
            UnixTime(query.text("expires").and_then(|text| text.parse().ok()).ok_or(BadLink::Forged)?);
        hmac::verify(&self.0, &statement(path, expires), &signature).map_err(|_| BadLink::Forged)?;
        if now < expires { Ok(Some(expires)) } else { Err(BadLink::Expired) }
    }
}

pub(crate) fn query(expires: UnixTime, signature: &str) -> String {
    format!("expires={}&signature={signature}", expires.0)
}

fn statement(path: &ObjectPath, expires: UnixTime) -> Vec<u8> {
    format!("read\n{}\n{}", expires.0, path.as_str()).into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verify(token: &str, path: &str, query: &str, now: u64) -> Result<Option<UnixTime>, BadLink> {
        Signer::new(token).verify(&path.parse().unwrap(), &Query::parse(query), UnixTime(now))
    }

    /// From `printf 'read\n1000\n/a b.mp4' | openssl dgst -sha256 -hmac secret -binary | basenc --base64url`.
    const QUERY: &str = "expires=1000&signature=ryfyTTi_v2voz07j8M9sElECc3Easa7UjKQ3sjr31Uc";

    #[test]
    fn a_link_is_signed_as_the_manual_says() {
        let link = signed_link("secret\n", &"/a b.mp4".parse().unwrap(), UnixTime(1000));
        assert_eq!(link.media, format!("/media/a%20b.mp4?{QUERY}"));
        assert_eq!(link.hls, format!("/hls/a%20b.mp4/master.m3u8?{QUERY}"));
    }

    #[test]
    fn a_link_opens_its_file_until_it_expires() {
        assert_eq!(verify("secret", "/a b.mp4", QUERY, 999), Ok(Some(UnixTime(1000))));
        assert_eq!(verify("secret", "/a b.mp4", QUERY, 1000), Err(BadLink::Expired));
        assert_eq!(verify("secret", "/a b.mp4", "start=3", 0), Ok(None));
    }

    #[test]
    fn a_link_opens_no_other_file_cluster_or_time() {
        assert_eq!(verify("secret", "/a b.mp4/c", QUERY, 0), Err(BadLink::Forged));
        assert_eq!(verify("other", "/a b.mp4", QUERY, 0), Err(BadLink::Forged));
        assert_eq!(verify("secret", "/a b.mp4", &QUERY.replace("=1000", "=2000"), 0), Err(BadLink::Forged));
        assert_eq!(verify("secret", "/a b.mp4", "expires=1000&signature=", 0), Err(BadLink::Forged));
    }
}
