//! Accepts a server whose certificate is, byte for byte, one of the trusted ones.

use std::sync::Arc;

use kube::Config;
use kube::client::ConfigExt;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// The usual checks, less one: a trusted certificate may serve though it is an authority. Its dates, its names and the
/// server's proof that it has the key are all still checked.
#[derive(Debug)]
pub struct OwnAuthority {
    trusted: Vec<CertificateDer<'static>>,
    usual: Arc<WebPkiServerVerifier>,
}

impl OwnAuthority {
    /// `None` unless a trusted certificate itself names the server, which that of a separate authority does not.
    pub fn of(config: &Config) -> Option<Self> {
        let host = ServerName::try_from(config.cluster_url.host()?.trim_matches(['[', ']'])).ok()?;
        let trusted: Vec<_> = config.root_cert.iter().flatten().cloned().map(CertificateDer::from).collect();
        trusted.iter().find(|certificate| check_name(certificate, &host).is_ok())?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.clone());
        let provider = config.rustls_client_config().ok()?.crypto_provider().clone();
        Some(Self { trusted, usual: WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build().ok()? })
    }
}

fn check_name(certificate: &CertificateDer, name: &ServerName) -> Result<(), Error> {
    verify_server_name(&ParsedCertificate::try_from(certificate)?, name)
}

impl ServerCertVerifier for OwnAuthority {
    fn verify_server_cert(
        &self,
        served: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(served, intermediates, name, ocsp_response, now) {
            // rustls has no variant for "an authority is used as a server". Dates are checked first, and have theirs.
            Err(Error::InvalidCertificate(CertificateError::Other(_))) if self.trusted.contains(served) => {
                check_name(served, name).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        served: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, served, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        served: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, served, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rustls::pki_types::pem::PemObject;

    use super::*;

    /// Two self-signed authorities with the same subject, each for 10.96.0.1 and valid through most of 2027.
    const TRUSTED: &[u8] = include_bytes!("../testdata/own-authority.pem");
    const STRANGER: &[u8] = include_bytes!("../testdata/stranger.pem");

    fn verifier(host: &str) -> Option<OwnAuthority> {
        let mut config = Config::new(format!("https://{host}").parse().unwrap());
        config.root_cert = Some(vec![CertificateDer::from_pem_slice(TRUSTED).unwrap().to_vec()]);
        OwnAuthority::of(&config)
    }

    fn accepts(verifier: &dyn ServerCertVerifier, served: &[u8], host: &str, year: u64) -> bool {
        let midsummer = UnixTime::since_unix_epoch(Duration::from_secs(((year - 1970) * 365 + 190) * 86_400));
        let served = CertificateDer::from_pem_slice(served).unwrap();
        verifier.verify_server_cert(&served, &[], &host.try_into().unwrap(), &[], midsummer).is_ok()
    }

    #[test]
    fn accepts_the_trusted_certificate_that_rustls_alone_refuses() {
        let verifier = verifier("10.96.0.1").unwrap();
        assert!(!accepts(&*verifier.usual, TRUSTED, "10.96.0.1", 2027));
        assert!(accepts(&verifier, TRUSTED, "10.96.0.1", 2027));
    }

    #[test]
    fn refuses_another_certificate_another_name_and_another_time() {
        let verifier = verifier("10.96.0.1").unwrap();
        assert!(!accepts(&verifier, STRANGER, "10.96.0.1", 2027));
        assert!(!accepts(&verifier, TRUSTED, "10.96.0.2", 2027));
        assert!(!accepts(&verifier, TRUSTED, "10.96.0.1", 2026));
        assert!(!accepts(&verifier, TRUSTED, "10.96.0.1", 2028));
    }

    #[test]
    fn stays_out_of_the_way_of_a_separate_authority() {
        assert!(verifier("api.example").is_none());
    }
}
