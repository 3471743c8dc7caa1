//! Each way through the `unsafe` module. `scripts/valgrind` runs these too.

#![allow(clippy::disallowed_types, reason = "this module may use OpenSSL")]

use openssl::asn1::Asn1Time;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::rsa::Rsa;
use openssl::x509::X509;

use super::xmlsec::{self, Allowed, Job, Key};
use super::*;

fn pair() -> (SigningKey, PublicKey) {
    let key = PKey::from_rsa(Rsa::generate(1024).unwrap()).unwrap();
    let mut builder = X509::builder().unwrap();
    let today = Asn1Time::days_from_now(0).unwrap();
    builder.set_pubkey(&key).unwrap();
    builder.set_not_before(&today).unwrap();
    builder.set_not_after(&today).unwrap();
    builder.sign(&key, MessageDigest::sha256()).unwrap();
    let certificate = builder.build();
    (SigningKey::new(&key, &certificate).unwrap(), PublicKey::new(&certificate).unwrap())
}

#[test]
fn a_signature_verifies_and_every_failure_inside_the_library_is_a_refusal() {
    let (private, public) = pair();
    let (_, stranger) = pair();
    let element = Element::new("a").attr("ID", "one").child(Element::new("b").text("alice"));
    let signer = Signer { key: &private, digest: Digest::Sha256 };
    let signed = signer.sign(element, 0, Reference::Id { attribute: "ID", value: "one" }).unwrap();
    let verifies = |text: &str, keys: &[&PublicKey]| {
        let verifier =
            Verifier { keys: keys.iter().copied().cloned().collect(), allow_legacy: true };
        verifier.verify(parse(text).unwrap().root_element(), "ID").is_ok()
    };
    assert!(verifies(&signed, &[&stranger, &public]) && !verifies(&signed, &[&stranger]));
    for (old, new) in [
        ("alice", "admin"),
        ("<ds:SignatureValue>", "<ds:SignatureValue>AAAA"),
        ("<ds:SignatureValue>", "<ds:SignatureValue>!"),
        ("<ds:DigestValue>", "<ds:DigestValue>!"),
        ("rsa-sha256", "ecdsa-sha256"),
        ("<b>", "<b xmlns:p='relative' p:q=''>"),
    ] {
        assert!(signed.contains(old) && !verifies(&signed.replace(old, new), &[&public]), "{new}");
    }

    // What the callers' own screening keeps from it.
    let job = |text, path, id| Job { text, path, id };
    let known = "http://www.w3.org/2001/10/xml-exc-c14n#";
    for (job, algorithm) in [
        (job("<a", &[], None), known),
        (job("<a/>", &[3], None), known),
        (job("<a><b/></a>", &[0], Some(("ID", "one"))), known),
        (job(&signed, &[0], Some(("ID", "o\0ne"))), known),
        (job(&signed, &[1], None), known),
        (job(&signed, &[0], None), known),
        (job(&signed, &[0], None), "urn:unknown"),
    ] {
        let allowed = Allowed { reference: vec![algorithm], signed_info: [algorithm; 2] };
        assert!(xmlsec::find_signer(&job, &allowed, [&*public.key].into_iter()).is_none());
        assert!(xmlsec::verify(&job, &allowed, &public.key).is_none());
        assert!(xmlsec::sign(&job, &public.key).is_none());
    }
    assert!(Key::from_pem(b"no key").is_none());
}
