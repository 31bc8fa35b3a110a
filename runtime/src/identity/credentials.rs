//! One member's certificate and key.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use cadmus_protocol::{NodeId, Role};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, RootCertStore};

use super::{Identity, IdentityError, parse, read, tls};

const AUTHORITY: &str = "authority's certificate";

/// What a node or a client needs to join a cluster. The three parts are known to belong together.
#[derive(Clone)]
pub struct Credentials(Arc<Parts>);

struct Parts {
    authority_pem: String,
    certificate_pem: String,
    key_pem: String,
    identity: Identity,
    cluster: u64,
    keys: tls::Keys,
}

impl Credentials {
    /// Credentials that were saved.
    pub fn from_pem(authority: &str, certificate: &str, key: &str) -> Result<Self, IdentityError> {
        let root: CertificateDer = read(authority, AUTHORITY)?;
        let leaf: CertificateDer = read(certificate, "certificate")?;
        let private: PrivateKeyDer = read(key, "key")?;
        let identity = Identity::of(&leaf)?;
        let fingerprint = digest(&SHA256, parse(&root, AUTHORITY)?.public_key().raw);
        let cluster = fingerprint.as_ref().iter().take(8).fold(0, |sum, byte| sum << 8 | u64::from(*byte));

        let mut roots = RootCertStore::empty();
        roots.add(root).map_err(|_| IdentityError::Unreadable(AUTHORITY))?;
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(Arc::clone(&roots), tls::provider())
            .build()
            .map_err(|_| IdentityError::Unreadable(AUTHORITY))?;
        verify(&*verifier, &leaf)?;
        let own = CertifiedKey::from_der(vec![leaf], private, &tls::provider())
            .map_err(|_| IdentityError::WrongKey)?;

        Ok(Self(Arc::new(Parts {
            authority_pem: authority.to_owned(),
            certificate_pem: certificate.to_owned(),
            key_pem: key.to_owned(),
            identity,
            cluster,
            keys: tls::Keys { roots, verifier, own: Arc::new(own.into()) },
        })))
    }

    /// The certificate of the cluster's authority.
    pub fn authority_pem(&self) -> &str {
        &self.0.authority_pem
    }

    /// The holder's certificate.
    pub fn certificate_pem(&self) -> &str {
        &self.0.certificate_pem
    }

    /// The holder's private key.
    pub fn key_pem(&self) -> &str {
        &self.0.key_pem
    }

    /// What the holder may do.
    pub fn role(&self) -> Role {
        self.0.identity.role
    }

    /// The node that the holder is, unless it is a client.
    pub fn node(&self) -> Option<NodeId> {
        self.0.identity.node
    }

    /// A fingerprint of the authority's public key, the same throughout a cluster.
    pub fn cluster(&self) -> u64 {
        self.0.cluster
    }

    /// The number by which the certificate is [revoked](crate::Runtime::revoke).
    pub fn serial(&self) -> u64 {
        self.0.identity.serial
    }

    pub(crate) fn keys(&self) -> &tls::Keys {
        &self.0.keys
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Credentials").field(&self.0.identity).finish_non_exhaustive()
    }
}

fn verify(verifier: &dyn ClientCertVerifier, leaf: &CertificateDer) -> Result<(), IdentityError> {
    match verifier.verify_client_cert(leaf, &[], UnixTime::now()) {
        Ok(_) => Ok(()),
        Err(rustls::Error::InvalidCertificate(
            CertificateError::Expired | CertificateError::ExpiredContext { .. },
        )) => Err(IdentityError::Expired),
        Err(_) => Err(IdentityError::OtherCluster),
    }
}
