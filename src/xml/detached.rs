//! Signatures over plain bytes, as the Redirect binding has them.

#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use openssl::bn::BigNum;
use openssl::ecdsa::EcdsaSig;
use openssl::hash::MessageDigest;
use openssl::pkey::Id;

use super::signature::{LEGACY_METHODS, METHODS};
use super::{Digest, PublicKey, SignatureError, Signer, Verifier};

impl Verifier {
    pub fn verify_bytes(
        &self,
        method: &str,
        bytes: &[u8],
        signature: &[u8],
    ) -> Result<(), SignatureError> {
        if LEGACY_METHODS.contains(&method) {
            self.allow_legacy(method)?;
        } else if !METHODS.contains(&method) {
            return Err(super::signature::unknown_algorithm(method));
        }
        let digest = MessageDigest::from_name(method.rsplit('-').next().unwrap_or_default());
        let signer = self
            .keys
            .iter()
            .find(|key| digest.is_some_and(|digest| holds(key, digest, bytes, signature)));
        let signer = signer.ok_or_else(|| self.mismatch(None))?;
        signer.weakness.as_ref().map_or(Ok(()), |weakness| self.allow_legacy(weakness))
    }
}

fn holds(key: &PublicKey, digest: MessageDigest, bytes: &[u8], signature: &[u8]) -> bool {
    let verifies = |signature: &[u8]| {
        openssl::sign::Verifier::new(digest, &key.public)
            .and_then(|mut check| check.verify_oneshot(signature, bytes))
            .unwrap_or(false)
    };
    // Signers disagree on whether ECDSA's two numbers are in DER or side by side.
    let as_der = || {
        let (r, s) = signature.split_at(signature.len() / 2);
        EcdsaSig::from_private_components(BigNum::from_slice(r)?, BigNum::from_slice(s)?)?.to_der()
    };
    verifies(signature) || (key.public.id() == Id::EC && as_der().is_ok_and(|der| verifies(&der)))
}

impl Signer<'_> {
    pub fn sign_bytes(&self, bytes: &[u8]) -> Result<Vec<u8>, SignatureError> {
        let digest = match self.digest {
            Digest::Sha256 => MessageDigest::sha256(),
            Digest::Sha1 => MessageDigest::sha1(),
        };
        let signer = openssl::sign::Signer::new(digest, &self.key.private);
        signer
            .and_then(|mut signer| signer.sign_oneshot_to_vec(bytes))
            .map_err(|_| SignatureError::Signing)
    }
}
