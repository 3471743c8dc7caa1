//! XML Encryption for a partner: RSA-OAEP around AES-GCM or AES-CBC.
#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use openssl::error::ErrorStack;
use openssl::pkey::{PKey, Public};
use openssl::rsa::Padding;
use openssl::symm::{self, Cipher};

use super::decrypt::{XENC, XENC11};
use super::keys::PublicKey;
use super::reference::DSIG;
use super::write::Element;
use crate::crypto::{base64, random};

#[derive(Clone)]
pub struct EncryptionKey {
    key: PKey<Public>,
    certificate_base64: String,
    mode: Mode,
}

#[derive(Clone, Copy)]
enum Mode {
    Gcm128,
    Gcm256,
    /// The one that every implementation must have.
    Cbc128,
}

impl EncryptionKey {
    /// `methods` are the algorithms that the partner lists. `None` unless it is a strong RSA key.
    pub fn new(key: &PublicKey, methods: &[String]) -> Option<Self> {
        let listed = methods.iter().find_map(|method| match method.strip_prefix(XENC11)? {
            "aes128-gcm" => Some(Mode::Gcm128),
            "aes256-gcm" => Some(Mode::Gcm256),
            _ => None,
        });
        (key.public.rsa().is_ok() && key.weakness.is_none()).then(|| Self {
            key: key.public.clone(),
            certificate_base64: key.certificate_base64.to_string(),
            mode: listed.unwrap_or(Mode::Cbc128),
        })
    }

    /// The EncryptedData for one element, which must declare its own namespaces.
    pub fn encrypt(&self, element: &str) -> Result<Element, ErrorStack> {
        let (namespace, name, cipher) = match self.mode {
            Mode::Gcm128 => (XENC11, "aes128-gcm", Cipher::aes_128_gcm()),
            Mode::Gcm256 => (XENC11, "aes256-gcm", Cipher::aes_256_gcm()),
            Mode::Cbc128 => (XENC, "aes128-cbc", Cipher::aes_128_cbc()),
        };
        let random = random::bytes::<32>();
        let content_key = random.split_at(cipher.key_len()).0;
        let ciphertext = if let Mode::Cbc128 = self.mode {
            let vector = random::bytes::<16>();
            [
                vector.to_vec(),
                symm::encrypt(cipher, content_key, Some(&vector), element.as_bytes())?,
            ]
            .concat()
        } else {
            let nonce = random::bytes::<12>();
            let mut tag = [0; 16];
            let sealed = symm::encrypt_aead(
                cipher,
                content_key,
                Some(&nonce),
                &[],
                element.as_bytes(),
                &mut tag,
            )?;
            [nonce.as_slice(), &sealed, &tag].concat()
        };
        Ok(Element::new("xenc:EncryptedData")
            .attr("xmlns:xenc", XENC)
            .attr("Type", format!("{XENC}Element"))
            .child(method(namespace, name))
            .child(Element::new("ds:KeyInfo").attr("xmlns:ds", DSIG).child(self.wrap(content_key)?))
            .child(cipher_data(&ciphertext)))
    }

    fn wrap(&self, content_key: &[u8]) -> Result<Element, ErrorStack> {
        let mut wrapped = vec![0; self.key.size()];
        self.key.rsa()?.public_encrypt(content_key, &mut wrapped, Padding::PKCS1_OAEP)?;
        let certificate = Element::new("ds:X509Certificate").text(&self.certificate_base64);
        Ok(Element::new("xenc:EncryptedKey")
            .child(method(XENC, "rsa-oaep-mgf1p"))
            .child(Element::new("ds:KeyInfo").child(Element::new("ds:X509Data").child(certificate)))
            .child(cipher_data(&wrapped)))
    }
}

fn method(namespace: &str, name: &str) -> Element {
    Element::new("xenc:EncryptionMethod").attr("Algorithm", format!("{namespace}{name}"))
}

fn cipher_data(bytes: &[u8]) -> Element {
    Element::new("xenc:CipherData")
        .child(Element::new("xenc:CipherValue").text(&base64::encode(bytes)))
}
