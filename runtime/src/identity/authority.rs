//! The key that makes a cluster one cluster.

use std::fmt;
use std::time::{Duration, SystemTime};

use cadmus_protocol::{NodeId, Role};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, PKCS_ED25519,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::{Credentials, IdentityError, parse, server_name};

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
const AUTHORITY_LIFE: Duration = YEAR.saturating_mul(100);
const CERTIFICATE_LIFE: Duration = YEAR.saturating_mul(10);

/// Issues the certificates of one cluster. Running nodes and clients do not need it.
#[derive(Clone)]
pub struct Authority {
    certificate: String,
    key: String,
}

impl Authority {
    /// The authority of a new cluster.
    pub fn generate() -> Result<Self, IdentityError> {
        let key = KeyPair::generate_for(&PKCS_ED25519)?;
        // With a name of its own, a certificate of another cluster fails as such and not as a bad signature.
        let mut params = params(&format!("cadmus cluster {:016x}", rand::random::<u64>()), AUTHORITY_LIFE);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(Self { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// An authority that was saved.
    pub fn from_pem(certificate: &str, key: &str) -> Result<Self, IdentityError> {
        const WHAT: &str = "authority's certificate";
        let der = CertificateDer::from_pem_slice(certificate.as_bytes())
            .map_err(|_| IdentityError::Unreadable(WHAT))?;
        let pair = KeyPair::from_pem(key).map_err(|_| IdentityError::Unreadable("authority's key"))?;
        if *parse(&der, WHAT)?.public_key().subject_public_key.data != *pair.public_key_raw() {
            return Err(IdentityError::WrongKey);
        }
        Ok(Self { certificate: certificate.to_owned(), key: key.to_owned() })
    }

    /// The certificate, which every member holds.
    pub fn certificate_pem(&self) -> &str {
        &self.certificate
    }

    /// The private key. Whoever has it can join the cluster in any role.
    pub fn key_pem(&self) -> &str {
        &self.key
    }

    /// New credentials for `node`, good at any address.
    pub fn issue_node(&self, node: NodeId) -> Result<Credentials, IdentityError> {
        let mut params = params(&node.to_string(), CERTIFICATE_LIFE);
        params.subject_alt_names = vec![rcgen::SanType::DnsName(server_name(node).try_into()?)];
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        self.issue(params, Role::Node)
    }

    /// New credentials for a client. The name is only for people to read.
    pub fn issue_client(&self, name: &str, role: Role) -> Result<Credentials, IdentityError> {
        if role == Role::Node {
            return Err(IdentityError::ClientAsNode);
        }
        self.issue(params(name, CERTIFICATE_LIFE), role)
    }

    fn issue(&self, mut params: CertificateParams, role: Role) -> Result<Credentials, IdentityError> {
        params.distinguished_name.push(DnType::OrganizationalUnitName, role.to_string());
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
        let key = KeyPair::generate_for(&PKCS_ED25519)?;
        let issuer = Issuer::from_ca_cert_pem(&self.certificate, KeyPair::from_pem(&self.key)?)?;
        Credentials::from_pem(
            &self.certificate,
            &params.signed_by(&key, &issuer)?.pem(),
            &key.serialize_pem(),
        )
    }
}

impl fmt::Debug for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authority").finish_non_exhaustive()
    }
}

fn params(name: &str, life: Duration) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // Valid from the start of time, so that no clock is too far behind.
    params.not_before = rcgen::date_time_ymd(1970, 1, 1);
    params.not_after = params.not_before + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + life;
    // The two top bits are fixed so that every serial takes eight bytes, and simulated handshakes repeat.
    params.serial_number = Some((rand::random::<u64>() >> 2 | 1 << 62).into());
    params
}
