//! Taking a new token and a new HTTPS certificate without a restart.

use std::error::Error;

use cadmus_gateway::SignedLink;
use cadmus_protocol::{ObjectPath, UnixTime};

use super::Node;

impl Node {
    /// Reads the gateway's token and its HTTPS certificate from their files again. No connection is closed.
    ///
    /// Each outcome is logged. If one of the two cannot be used, the gateway keeps the one that it has.
    pub async fn reload_secrets(&self) {
        let Some(gateway) = &self.gateway else {
            return tracing::info!("nothing to reload: this node has no gateway");
        };
        let files = self.secret_files.clone();
        let (token, tls) =
            match tokio::task::spawn_blocking(move || (files.read_token(), files.read_tls())).await {
                Ok(secrets) => secrets,
                Err(cause) => return tracing::error!("cannot reload the token or the certificate: {cause}"),
            };
        if let Some(token) = token {
            log("HTTP token", || Ok(gateway.replace_token(&token?)?));
        }
        if let Some(tls) = tls {
            log("HTTPS certificate", || {
                let (chain, key) = tls?;
                Ok(gateway.replace_certificate(&chain, &key)?)
            });
        }
    }

    /// Signs a link with the token that its gateway has now, if it has a gateway.
    pub fn signed_link(&self, path: &ObjectPath, expires: UnixTime) -> Option<SignedLink> {
        self.gateway.as_ref().map(|gateway| gateway.signed_link(path, expires))
    }
}

fn log(secret: &str, replace: impl FnOnce() -> Result<(), Box<dyn Error>>) {
    match replace() {
        Ok(()) => tracing::info!("reloaded the {secret}"),
        Err(cause) => tracing::error!("cannot reload the {secret}, so the old one is kept: {cause}"),
    }
}
