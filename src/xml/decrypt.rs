//! XML Encryption: RSA-OAEP around AES-GCM or AES-CBC.
//!
//! Done with OpenSSL, since libxmlsec1 1.2 lacks OAEP with SHA-256.

#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use openssl::md::{Md, MdRef};
use openssl::pkey::{PKey, Private};
use openssl::pkey_ctx::PkeyCtx;
use openssl::rsa::Padding;
use openssl::symm::{self, Cipher, Crypter, Mode};

use super::reference::DSIG;
use super::write::declare;
use super::{Error, Keys, Node, Read, parse};
use crate::crypto::base64;

pub(super) const XENC: &str = "http://www.w3.org/2001/04/xmlenc#";
pub(super) const XENC11: &str = "http://www.w3.org/2009/xmlenc11#";
/// Each costs an RSA operation, and a stranger chooses how many there are.
const MAX_ENCRYPTED_KEYS: usize = 3;

/// Which algorithms a message names is no secret. Why it failed to decrypt is, so there is one
/// error for all of that.
#[derive(Debug, thiserror::Error)]
pub enum DecryptionError {
    #[error(transparent)]
    Xml(#[from] Error),
    #[error("the encryption uses {0:?}; AES-GCM or AES-CBC under RSA-OAEP is accepted")]
    Algorithm(String),
    #[error(
        "the message does not decrypt with our {0} key(s): it was altered, or is for another \
         certificate"
    )]
    Failed(usize),
}

/// Decrypts the EncryptedData in `holder`.
///
/// The result is a document whose root has the namespaces of `scope`, which the plaintext may
/// rely on, and the decrypted element as its only child.
pub fn decrypt(holder: Node, scope: Node, keys: &Keys) -> Result<String, DecryptionError> {
    let data = holder.one((XENC, "EncryptedData"))?;
    let algorithm = data.one((XENC, "EncryptionMethod"))?.required("Algorithm")?;
    let (cipher, is_gcm) = match (algorithm.strip_prefix(XENC), algorithm.strip_prefix(XENC11)) {
        (Some("aes128-cbc"), _) => (Cipher::aes_128_cbc(), false),
        (Some("aes192-cbc"), _) => (Cipher::aes_192_cbc(), false),
        (Some("aes256-cbc"), _) => (Cipher::aes_256_cbc(), false),
        (_, Some("aes128-gcm")) => (Cipher::aes_128_gcm(), true),
        (_, Some("aes192-gcm")) => (Cipher::aes_192_gcm(), true),
        (_, Some("aes256-gcm")) => (Cipher::aes_256_gcm(), true),
        _ => return Err(DecryptionError::Algorithm(algorithm.to_owned())),
    };
    let wrapped = holder
        .descendants()
        .filter(|node| node.is((XENC, "EncryptedKey")))
        .take(MAX_ENCRYPTED_KEYS);
    let wrapped = wrapped.map(WrappedKey::read).collect::<Result<Vec<_>, _>>()?;
    let ciphertext = cipher_value(data)?;

    let content_key = wrapped
        .iter()
        .find_map(|wrapped| keys.iter().find_map(|key| wrapped.unwrap_with(&key.private)));
    let plaintext = content_key.filter(|key| key.len() == cipher.key_len()).and_then(|key| {
        if is_gcm {
            open_gcm(cipher, &key, &ciphertext)
        } else {
            open_cbc(cipher, &key, &ciphertext)
        }
    });
    plaintext.and_then(|bytes| in_scope(&bytes, scope)).ok_or(DecryptionError::Failed(keys.len()))
}

struct WrappedKey {
    digest: &'static MdRef,
    mask_digest: &'static MdRef,
    label: Vec<u8>,
    ciphertext: Vec<u8>,
}

impl WrappedKey {
    fn read(key: Node) -> Result<Self, DecryptionError> {
        let method = key.one((XENC, "EncryptionMethod"))?;
        let algorithm = method.required("Algorithm")?;
        // Not rsa-1_5, whose padding gives the key away to whoever may keep asking.
        if algorithm.strip_prefix(XENC) != Some("rsa-oaep-mgf1p")
            && algorithm.strip_prefix(XENC11) != Some("rsa-oaep")
        {
            return Err(DecryptionError::Algorithm(algorithm.to_owned()));
        }
        let digest = |name| {
            let uri =
                method.optional(name)?.and_then(|node| node.attr("Algorithm")).unwrap_or("#sha1");
            match uri.rsplit('#').next().unwrap_or_default().trim_start_matches("mgf1") {
                "sha1" => Ok(Md::sha1()),
                "sha256" => Ok(Md::sha256()),
                "sha384" => Ok(Md::sha384()),
                "sha512" => Ok(Md::sha512()),
                _ => Err(DecryptionError::Algorithm(uri.to_owned())),
            }
        };
        Ok(Self {
            digest: digest((DSIG, "DigestMethod"))?,
            mask_digest: digest((XENC11, "MGF"))?,
            label: method
                .optional((XENC, "OAEPparams"))?
                .and_then(|node| base64::decode(&node.content()))
                .unwrap_or_default(),
            ciphertext: cipher_value(key)?,
        })
    }

    fn unwrap_with(&self, key: &PKey<Private>) -> Option<Vec<u8>> {
        let mut context = PkeyCtx::new(key).ok()?;
        context.decrypt_init().ok()?;
        context.set_rsa_padding(Padding::PKCS1_OAEP).ok()?;
        context.set_rsa_oaep_md(self.digest).ok()?;
        context.set_rsa_mgf1_md(self.mask_digest).ok()?;
        if !self.label.is_empty() {
            context.set_rsa_oaep_label(&self.label).ok()?;
        }
        let mut content_key = Vec::new();
        context.decrypt_to_vec(&self.ciphertext, &mut content_key).ok().map(|_| content_key)
    }
}

fn cipher_value(parent: Node) -> Result<Vec<u8>, Error> {
    let value = parent.one((XENC, "CipherData"))?.one((XENC, "CipherValue"))?;
    base64::decode(&value.content()).ok_or_else(|| Error::syntax("a CipherValue is not base64"))
}

fn open_gcm(cipher: Cipher, key: &[u8], bytes: &[u8]) -> Option<Vec<u8>> {
    let (nonce, rest) = bytes.split_first_chunk::<12>()?;
    let (ciphertext, tag) = rest.split_last_chunk::<16>()?;
    symm::decrypt_aead(cipher, key, Some(nonce), &[], ciphertext, tag).ok()
}

fn open_cbc(cipher: Cipher, key: &[u8], bytes: &[u8]) -> Option<Vec<u8>> {
    let (vector, ciphertext) = bytes.split_first_chunk::<16>()?;
    let mut crypter = Crypter::new(cipher, Mode::Decrypt, key, Some(vector)).ok()?;
    // Unlike in PKCS#7, only the padding's last byte is defined (XML Encryption 1.1, section 5.2.1).
    crypter.pad(false);
    let mut plaintext = vec![0; ciphertext.len() + cipher.block_size()];
    let length = crypter
        .update(ciphertext, &mut plaintext)
        .ok()
        .filter(|length| *length == ciphertext.len())?;
    let padding = usize::from(*plaintext.get(length.checked_sub(1)?)?);

    if !(1..=16).contains(&padding) {
        return None;
    }
    plaintext.truncate(length.checked_sub(padding)?);
    Some(plaintext)
}

fn in_scope(plaintext: &[u8], scope: Node) -> Option<String> {
    let mut text = "<decrypted".to_owned();
    scope.namespaces().for_each(|namespace| declare(namespace, &mut text));
    text.extend([">", &super::decode(plaintext).ok()?, "</decrypted>"]);
    (parse(&text).ok()?.root_element().elements().count() == 1).then_some(text)
}
