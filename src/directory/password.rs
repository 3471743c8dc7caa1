//! Argon2 password hashes.

use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};

use crate::offload::offload;
use crate::refusal::{Code, Refusal};

pub fn hash_password(password: &str) -> Result<String, argon2::password_hash::Error> {
    Ok(Argon2::default().hash_password(password.as_bytes())?.to_string())
}

pub async fn verify(hash: Option<PasswordHash>, password: String) -> Result<bool, Refusal> {
    let matches = move |hash: PasswordHash| {
        Argon2::default().verify_password(password.as_bytes(), &hash).is_ok()
    };
    offload(move || Ok(hash.is_some_and(matches))).await
}

pub fn wrong_password(account: &str) -> Refusal {
    Code::BadPassword.because(format!("the password of {account:?} is wrong"))
}
