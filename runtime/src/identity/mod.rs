//! Who a process is: the cluster's authority, and the certificates that it issues.
//!
//! A certificate's organisational unit is its role. A node's common name is its id, which it also carries as
//! a name under `.cadmus.invalid`, so that TLS checks that a dialled address answers as the node that was meant.

mod authority;
mod credentials;
pub(crate) mod tls;

use cadmus_protocol::{NodeId, Role};
use x509_parser::prelude::{FromDer, X509Certificate};

pub use authority::Authority;
pub use credentials::Credentials;

/// Why a certificate could not be made or used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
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
pub(crate) struct Identity {
    pub(crate) role: Role,
    pub(crate) node: Option<NodeId>,
    pub(crate) serial: u64,
}

impl Identity {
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

fn parse<'a>(der: &'a [u8], what: &'static str) -> Result<X509Certificate<'a>, IdentityError> {
    X509Certificate::from_der(der).map(|(_, parsed)| parsed).map_err(|_| IdentityError::Unreadable(what))
}

/// The name under which `node` is dialled. It is never looked up.
pub(crate) fn server_name(node: NodeId) -> String {
    format!("{node}.cadmus.invalid")
}
