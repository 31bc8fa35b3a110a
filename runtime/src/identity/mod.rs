//! Who a process is: the cluster's authority, and the certificates that it issues.
//!
//! A certificate's organisational unit is its role. A node's common name is its id, which it also carries as
//! a name under `.cadmus.invalid`, so that TLS checks that a dialled address answers as the node that was meant.

mod authority;
mod credentials;
pub(crate) mod tls;

use cadmus_protocol::{NodeId, Role};
use rustls::pki_types::pem::PemObject;
use x509_parser::prelude::{FromDer, X509Certificate};

pub use authority::Authority;
pub use credentials::Credentials;

/// Why a certificate could not be made or used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IdentityError {
    /// The text is not what was expected.
    #[error("the {0} is not valid PEM of that kind")]
    Unreadable(&'static str),
    /// The private key belongs to another certificate.
    #[error("the key does not belong to the certificate")]
    WrongKey,
    /// The certificate was not signed by the authority that came with it.
    #[error("the certificate belongs to another cluster than the authority")]
    OtherCluster,
    /// The certificate's time has passed.
    #[error("the certificate has expired, or this machine's clock is years ahead")]
    Expired,
    /// The certificate does not say what its holder may do.
    #[error("the certificate names no role")]
    NoRole,
    /// A client certificate was asked for with the role of a node.
    #[error("a client cannot have the node role")]
    ClientAsNode,
    /// The cryptographic library failed.
    #[error("cannot make a certificate: {0}")]
    Crypto(String),
}

impl From<rcgen::Error> for IdentityError {
    fn from(error: rcgen::Error) -> Self {
        Self::Crypto(error.to_string())
    }
}

/// What a certificate says of its holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// What the holder may do.
    pub role: Role,
    /// The node that the holder is, unless it is a client.
    pub node: Option<NodeId>,
    /// The number by which the certificate is revoked.
    pub serial: u64,
}

impl Identity {
    /// Reads a certificate that may have expired, without its key and without checking its signature.
    pub fn from_pem(certificate: &str) -> Result<Self, IdentityError> {
        Self::of(&read::<rustls::pki_types::CertificateDer>(certificate, "certificate")?)
    }

    /// Reads a certificate, without checking its signature.
    pub(crate) fn of(der: &[u8]) -> Result<Self, IdentityError> {
        let certificate = parse(der, "certificate")?;
        let subject = certificate.subject();
        let unit = subject.iter_organizational_unit().next().and_then(|unit| unit.as_str().ok());
        let role = unit.and_then(|unit| unit.parse().ok()).ok_or(IdentityError::NoRole)?;
        let name = subject.iter_common_name().next().and_then(|name| name.as_str().ok());
        let number = name.and_then(|name| name.strip_prefix("node-")?.parse().ok());
        let node = match role {
            Role::Node => Some(NodeId(number.ok_or(IdentityError::NoRole)?)),
            _ => None,
        };
        let serial = certificate.raw_serial().iter().fold(0, |serial, byte| serial << 8 | u64::from(*byte));
        Ok(Self { role, node, serial })
    }
}

fn read<T: PemObject>(pem: &str, what: &'static str) -> Result<T, IdentityError> {
    T::from_pem_slice(pem.as_bytes()).map_err(|_| IdentityError::Unreadable(what))
}

fn parse<'a>(der: &'a [u8], what: &'static str) -> Result<X509Certificate<'a>, IdentityError> {
    X509Certificate::from_der(der).map(|(_, parsed)| parsed).map_err(|_| IdentityError::Unreadable(what))
}

/// The name under which `node` is dialled. It is never looked up.
pub(crate) fn server_name(node: NodeId) -> String {
    format!("{node}.cadmus.invalid")
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use rustls::pki_types::{CertificateDer, UnixTime};

    use super::*;

    fn load(
        authority: &Credentials,
        certificate: &Credentials,
        key: &Credentials,
    ) -> Result<Credentials, IdentityError> {
        Credentials::from_pem(authority.authority_pem(), certificate.certificate_pem(), key.key_pem())
    }

    #[test]
    fn role_node_and_cluster_survive_saving() {
        let first = Authority::generate().unwrap();
        let saved = Authority::from_pem(first.certificate_pem(), first.key_pem()).unwrap();
        let node = first.issue_node(NodeId(12)).unwrap();
        let loaded = load(&node, &node, &node).unwrap();
        assert_eq!(
            (loaded.role(), loaded.node(), loaded.serial()),
            (Role::Node, Some(NodeId(12)), node.serial())
        );
        let client = saved.issue_client("Zoë, OU=node", Role::Writer).unwrap();
        assert_eq!((client.role(), client.node(), client.cluster()), (Role::Writer, None, node.cluster()));
        assert_ne!(client.serial(), node.serial());
    }

    #[test]
    fn a_client_cannot_pass_for_a_node() {
        let authority = Authority::generate().unwrap();
        assert_eq!(authority.issue_client("node-1", Role::Admin).unwrap().node(), None);
        assert_eq!(authority.issue_client("node-1", Role::Node).unwrap_err(), IdentityError::ClientAsNode);
    }

    #[test]
    fn parts_that_do_not_belong_together_are_refused_by_name() {
        let authorities = [(); 2].map(|()| Authority::generate().unwrap());
        let [ours, theirs] = authorities.each_ref().map(|authority| authority.issue_node(NodeId(1)).unwrap());
        assert_ne!(ours.cluster(), theirs.cluster());
        assert_eq!(load(&theirs, &ours, &ours).unwrap_err(), IdentityError::OtherCluster);
        assert_eq!(load(&ours, &ours, &theirs).unwrap_err(), IdentityError::WrongKey);
        let swapped = Credentials::from_pem(ours.authority_pem(), ours.key_pem(), ours.certificate_pem());
        assert_eq!(swapped.unwrap_err(), IdentityError::Unreadable("certificate"));
        let crossed = Authority::from_pem(authorities[0].certificate_pem(), authorities[1].key_pem());
        assert_eq!(crossed.unwrap_err(), IdentityError::WrongKey);
    }

    #[test]
    fn a_certificate_holds_on_a_clock_that_is_years_off_and_expires_after_ten() {
        let node = Authority::generate().unwrap().issue_node(NodeId(1)).unwrap();
        let certificate = CertificateDer::from_pem_slice(node.certificate_pem().as_bytes()).unwrap();
        let holds = |time| {
            node.keys()
                .verifier
                .verify_client_cert(&certificate, &[], UnixTime::since_unix_epoch(time))
                .is_ok()
        };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
        let year = Duration::from_secs(365 * 24 * 3600);
        assert_eq!([Duration::ZERO, now + year * 9, now + year * 11].map(holds), [true, true, false]);
    }
}
