//! The HTTPS certificate, which can be replaced while the gateway runs.

use std::fmt::Display;
use std::sync::{Arc, PoisonError, RwLock};

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::config::GatewayError;

/// What each new connection is shown. Those that are open keep the one that they began with.
#[derive(Debug)]
pub(crate) struct Certificate(RwLock<Arc<CertifiedKey>>);

impl Certificate {
    pub(crate) fn new(chain: &str, key: &str) -> Result<Arc<Self>, GatewayError> {
        Ok(Arc::new(Self(RwLock::new(parse(chain, key)?))))
    }

    pub(crate) fn replace(&self, chain: &str, key: &str) -> Result<(), GatewayError> {
        let new = parse(chain, key)?;
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = new;
        Ok(())
    }

    pub(crate) fn server_config(self: Arc<Self>) -> Result<ServerConfig, GatewayError> {
        let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()));
        let builder = builder.with_safe_default_protocol_versions().map_err(unusable)?;
        Ok(builder.with_no_client_auth().with_cert_resolver(self))
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().unwrap_or_else(PoisonError::into_inner).clone())
    }
}

/// Checks that a certificate chain and its key, in PEM, can serve HTTPS.
pub fn check_tls(chain: &str, key: &str) -> Result<(), GatewayError> {
    parse(chain, key).map(drop)
}

fn parse(chain: &str, key: &str) -> Result<Arc<CertifiedKey>, GatewayError> {
    let chain: Vec<_> = CertificateDer::pem_slice_iter(chain.as_bytes())
        .collect::<Result<_, _>>()
        .ok()
        .filter(|chain: &Vec<_>| !chain.is_empty())
        .ok_or_else(|| unusable("its file holds no certificate in PEM form"))?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
        .map_err(|_| unusable("the key's file holds no unencrypted private key in PEM form"))?;
    CertifiedKey::from_der(chain, key, &default_provider()).map(Arc::new).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => unusable("the key is not the certificate's"),
        error => unusable(error),
    })
}

fn unusable(cause: impl Display) -> GatewayError {
    GatewayError::Certificate(cause.to_string())
}
