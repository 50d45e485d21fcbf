//! Says why a peer's certificate was refused, and how to mend it.

use std::io;

use rustls::CertificateError;

/// `None` unless the handshake failed because this side refused the peer's certificate.
pub fn describe_refusal(error: &io::Error) -> Option<&'static str> {
    match error.get_ref()?.downcast_ref()? {
        rustls::Error::InvalidCertificate(error) => Some(describe(error)),
        _ => None,
    }
}

const MALFORMED: &str = "its certificate is malformed; issue it again";
const BAD_SIGNATURE: &str = "its certificate or handshake has a signature that is wrong or too weak; issue the \
                             certificate with SHA-256, for a key of RSA with at least 2048 bits, ECDSA or Ed25519";

pub(super) fn describe(error: &CertificateError) -> &'static str {
    match error {
        CertificateError::UnknownIssuer => {
            "its certificate is from an unknown authority; add that to caCertificateRefs, \
             or have it send its intermediate certificates too"
        }
        CertificateError::Expired => "its certificate, or an intermediate one, has expired; renew it",
        CertificateError::NotValidYet => "its certificate is not valid yet; check its dates and the node's clock",
        CertificateError::NotValidForName => {
            "its certificate is for another name; add the expected name to the certificate's subjectAltName, \
             or change the policy's hostname or subjectAltNames"
        }
        CertificateError::BadEncoding => MALFORMED,
        CertificateError::Other(other) => other.0.downcast_ref().map_or(MALFORMED, describe_chain_error),
        // The rest come from rustls's check of the handshake's signature.
        _ => BAD_SIGNATURE,
    }
}

fn describe_chain_error(error: &webpki::Error) -> &'static str {
    use webpki::Error::*;
    match error {
        UnsupportedCertVersion => {
            "its certificate is X.509 v1, which cannot be verified; issue it again with a subjectAltName, \
             which makes it v3"
        }
        RequiredEkuNotFoundContext(_) | EmptyEkuExtension => {
            "its certificate is for another purpose; issue it with the extendedKeyUsage \
             serverAuth for a backend, or clientAuth for a client"
        }
        CaUsedAsEndEntity => {
            "its certificate is an authority's; issue one with basicConstraints CA:FALSE, \
             or add this very certificate to caCertificateRefs"
        }
        EndEntityUsedAsCa => "its certificate's issuer is not an authority; give that basicConstraints CA:TRUE",
        UnsupportedCriticalExtension => "its certificate has an unknown critical extension; issue it without that",
        NameConstraintViolation => "its certificate has a name that its authority may not sign; issue it without that",
        PathLenConstraintViolated
        | MaximumPathDepthExceeded
        | MaximumPathBuildCallsExceeded
        | MaximumSignatureChecksExceeded => "its chain of certificates is too long; use fewer intermediate authorities",
        InvalidSignatureForPublicKey => {
            "its certificate was not signed by the trusted authority of that name, or with a key that is too weak; \
             put the current authority in caCertificateRefs"
        }
        UnsupportedSignatureAlgorithmContext(_) | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => BAD_SIGNATURE,
        _ => MALFORMED,
    }
}
