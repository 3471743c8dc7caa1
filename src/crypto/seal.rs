//! Authenticated encryption and keyed hashes, for values that leave the gateway and come back.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::digest::sha256;
use super::{base64, random};
use crate::refusal::{Code, Refusal};

#[derive(Clone)]
pub struct Sealer {
    encryption: [u8; 32],
    authentication: std::sync::Arc<hmac::Key>,
}

impl Sealer {
    pub fn new(secret: &[u8]) -> Self {
        let derive = |purpose: &[u8]| sha256(&[purpose, secret].concat());
        Self {
            encryption: derive(b"seal "),
            authentication: hmac::Key::new(hmac::HMAC_SHA256, &derive(b"tag ")).into(),
        }
    }

    /// A keyed hash. The first part should name what it is for.
    pub fn mac(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut context = hmac::Context::with_key(&self.authentication);
        for part in parts {
            context.update(&(part.len() as u64).to_be_bytes());
            context.update(part);
        }
        context.sign().as_ref().first_chunk().copied().unwrap_or_default()
    }

    /// What is sealed for one `purpose` opens for no other.
    pub fn seal(&self, purpose: &str, value: &impl Serialize) -> Result<Vec<u8>, Refusal> {
        let json = serde_json::to_vec(value).map_err(|error| Code::Internal.because(error))?;
        self.seal_bytes(purpose, json)
    }

    pub fn open<T: DeserializeOwned>(&self, purpose: &str, sealed: &[u8]) -> Option<T> {
        serde_json::from_slice(&self.open_bytes(purpose, sealed)?).ok()
    }

    pub fn seal_bytes(&self, purpose: &str, mut bytes: Vec<u8>) -> Result<Vec<u8>, Refusal> {
        let nonce = random::bytes::<NONCE_LEN>();
        self.key()
            .and_then(|key| {
                key.seal_in_place_append_tag(
                    Nonce::assume_unique_for_key(nonce),
                    Aad::from(purpose),
                    &mut bytes,
                )
                .ok()
            })
            .ok_or_else(|| Code::Internal.because("encryption failed"))?;
        Ok([nonce.as_slice(), &bytes].concat())
    }

    pub fn open_bytes(&self, purpose: &str, sealed: &[u8]) -> Option<Vec<u8>> {
        let (&nonce, rest) = sealed.split_first_chunk()?;
        let mut bytes = rest.to_vec();
        let plain = self
            .key()?
            .open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(purpose), &mut bytes)
            .ok()?;
        let length = plain.len();
        bytes.truncate(length);
        Some(bytes)
    }

    /// Text for a cookie or URL that only we can read, and only `until` then.
    pub fn seal_until(
        &self,
        purpose: &str,
        value: &impl Serialize,
        until: Timestamp,
    ) -> Result<String, Refusal> {
        Ok(base64::encode_url(self.seal(purpose, &(until.as_second(), value))?))
    }

    pub fn open_at<T: DeserializeOwned>(
        &self,
        purpose: &str,
        text: &str,
        now: Timestamp,
    ) -> Option<T> {
        let (until, value): (i64, T) = self.open(purpose, &base64::decode_url(text)?)?;
        (now.as_second() < until).then_some(value)
    }

    /// SIV, since strangers can make us seal any number of values and random nonces may repeat.
    fn key(&self) -> Option<LessSafeKey> {
        UnboundKey::new(&AES_256_GCM_SIV, &self.encryption).ok().map(LessSafeKey::new)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_value_opens_only_unchanged_with_its_key_and_purpose() {
        let seal = Sealer::new(b"secret");
        let sealed = seal.seal("one", &7).unwrap();
        assert_eq!(seal.open("one", &sealed), Some(7));
        assert_eq!(seal.open::<u8>("other", &sealed), None);
        assert_eq!(Sealer::new(b"other").open::<u8>("one", &sealed), None);
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 1;
            assert_eq!(seal.open::<u8>("one", &changed), None);
        }
    }

    proptest! {
        #[test]
        fn no_changed_bit_goes_unnoticed(bytes: Vec<u8>, at: prop::sample::Index, bit in 0..8_u8) {
            let sealer = Sealer::new(b"secret");
            let mut sealed = sealer.seal_bytes("test", bytes.clone()).unwrap();
            prop_assert_eq!(sealer.open_bytes("test", &sealed), Some(bytes));
            *at.get_mut(&mut sealed) ^= 1 << bit;
            prop_assert_eq!(sealer.open_bytes("test", &sealed), None);
        }
    }
}
