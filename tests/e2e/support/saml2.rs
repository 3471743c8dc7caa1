//! A scripted SAML 2.0 identity provider, whose messages are signed and encrypted by other tools.

use std::io::{Read, Write};
use std::process::Command;

use super::*;

pub const IDP: &str = "https://idp.example.org/saml";
const NAMESPACES: &str = r#"xmlns:samlp="urn:oasis:names:tc:SAML:2.0:protocol" xmlns:saml="urn:oasis:names:tc:SAML:2.0:assertion""#;
const SUCCESS: &str = r#"<samlp:Status><samlp:StatusCode Value="urn:oasis:names:tc:SAML:2.0:status:Success"/></samlp:Status>"#;
pub const OUR_KEYS: &str = "[site]\nsigning_key = '$KEY(ours)'\nsigning_cert = '$CERT(ours)'";

/// The gateway, with the mock partner speaking `protocol`. `role` and `app` are added as in [`Extra`].
pub fn modern(protocol: &str, role: &str, app: &str) -> Destination {
    let role = format!("protocol = '{protocol}'\nlogout_url = '$RESPONDER/slo'\n{role}");
    Destination::start(Extra {
        site: OUR_KEYS,
        partner: &format!("issuer = '{IDP}'"),
        role: &role,
        app,
    })
}

/// A login that a browser has begun.
#[derive(Clone)]
pub struct Begun {
    pub browser: Browser,
    pub request: String,
    pub id: String,
    pub relay_state: String,
    pub us: String,
}

impl Begun {
    pub fn at(site: &Destination, path: &str) -> Self {
        Self::by(Browser::default(), site, path)
    }

    pub fn by(mut browser: Browser, site: &Destination, path: &str) -> Self {
        let redirect = browser.get(&site.at(path));
        Self::from_redirect(browser, site, &redirect)
    }

    pub fn from_redirect(browser: Browser, site: &Destination, redirect: &Message) -> Self {
        let request = inflate(&parameter(redirect.location(), "SAMLRequest"));
        let id = between(&request, " ID=\"", "\"").to_owned();
        Self {
            browser,
            request,
            id,
            relay_state: parameter(redirect.location(), "RelayState"),
            us: site.at(""),
        }
    }

    pub fn assertion(&self, name: &str) -> String {
        assertion2(name, &self.us, &format!("InResponseTo=\"{}\"", self.id))
    }

    pub fn response(&self, assertions: &str) -> String {
        message2(
            "Response",
            &format!("InResponseTo=\"{}\" Destination=\"{}/_sso/saml2/acs\"", self.id, self.us),
            &format!("{SUCCESS}{assertions}"),
        )
    }

    pub fn post(&mut self, response: &str) -> Message {
        self.browser.post(
            &format!("{}/_sso/saml2/acs", self.us),
            &[("SAMLResponse", &base64(response)), ("RelayState", &self.relay_state)],
        )
    }

    /// Answers with an assertion that `adjust` may change before it is signed.
    pub fn answer(&mut self, name: &str, adjust: impl Fn(String) -> String) -> Message {
        self.post(&self.response(&sign(&adjust(self.assertion(name)), "burns")))
    }
}

pub fn assertion2(name: &str, us: &str, in_response_to: &str) -> String {
    let (id, now, end) = (new_id(), time(0), time(300));
    format!(
        r#"<saml:Assertion xmlns:saml="urn:oasis:names:tc:SAML:2.0:assertion" ID="{id}" Version="2.0" IssueInstant="{now}"><saml:Issuer>{IDP}</saml:Issuer>
<saml:Subject><saml:NameID>{name}</saml:NameID><saml:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer"><saml:SubjectConfirmationData NotOnOrAfter="{end}" Recipient="{us}/_sso/saml2/acs" {in_response_to}/></saml:SubjectConfirmation></saml:Subject>
<saml:Conditions NotBefore="{now}"><saml:AudienceRestriction><saml:Audience>{us}</saml:Audience></saml:AudienceRestriction></saml:Conditions>
<saml:AuthnStatement AuthnInstant="{now}" SessionIndex="index-{name}"><saml:AuthnContext><saml:AuthnContextClassRef>urn:example:password</saml:AuthnContextClassRef></saml:AuthnContext></saml:AuthnStatement>
<saml:AttributeStatement></saml:AttributeStatement></saml:Assertion>"#
    )
}

pub fn message2(kind: &str, attributes: &str, content: &str) -> String {
    format!(
        r#"<samlp:{kind} {NAMESPACES} ID="{}" Version="2.0" IssueInstant="{}" {attributes}><saml:Issuer>{IDP}</saml:Issuer>{content}</samlp:{kind}>"#,
        new_id(),
        time(0)
    )
}

pub fn success2(kind: &str, attributes: &str, content: &str) -> String {
    message2(kind, attributes, &format!("{SUCCESS}{content}"))
}

pub fn inflate(value: &str) -> String {
    let mut text = String::new();
    flate2::read::DeflateDecoder::new(unbase64(value).as_slice())
        .read_to_string(&mut text)
        .unwrap();
    text
}

pub fn deflate(text: &str) -> String {
    let mut deflater = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::best());
    deflater.write_all(text.as_bytes()).unwrap();
    base64(deflater.finish().unwrap())
}

pub fn openssl(line: &str, input: impl AsRef<[u8]>) -> Vec<u8> {
    let finished = run(Command::new("openssl").args(with_keys(line).split_whitespace()), input);
    finished.success();
    finished.0.stdout
}

/// An EncryptedData element. xmlsec1 encrypts `xml` with `cipher`, and openssl wraps the key for
/// `recipient` by OAEP with `digest`.
pub fn encrypt(xml: &str, cipher: &str, digest: &str, recipient: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let content_key = &new_id().into_bytes()[..cipher[3..6].parse::<usize>().unwrap() / 8];
    let (xenc, xenc11) = ("http://www.w3.org/2001/04/xmlenc#", "http://www.w3.org/2009/xmlenc11#");
    let method = format!(
        "<EncryptionMethod Algorithm=\"{}{cipher}\"/>",
        if cipher.ends_with("gcm") { xenc11 } else { xenc }
    );
    let template = format!(
        r#"<EncryptedData xmlns="{xenc}">{method}<CipherData><CipherValue/></CipherData></EncryptedData>"#
    );
    for (name, content) in [("key", content_key), ("plain", xml.as_bytes())] {
        std::fs::write(folder.path().join(name), content).unwrap();
    }
    let encrypted = run(
        Command::new("xmlsec1")
            .args("--encrypt --aeskey key --binary-data plain -".split(' '))
            .current_dir(&folder),
        template,
    )
    .success();

    let options = format!(
        "-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:{digest} -pkeyopt rsa_mgf1_md:{digest}"
    );
    let wrapped = base64(openssl(
        &format!("pkeyutl -encrypt -certin -inkey $CERT({recipient}) {options}"),
        content_key,
    ));
    let transport = match digest {
        "sha1" => format!(r#"<EncryptionMethod Algorithm="{xenc}rsa-oaep-mgf1p"/>"#),
        _ => format!(
            r#"<EncryptionMethod Algorithm="{xenc11}rsa-oaep"><ds:DigestMethod Algorithm="{xenc}{digest}"/><MGF xmlns="{xenc11}" Algorithm="{xenc11}mgf1{digest}"/></EncryptionMethod>"#
        ),
    };
    let key_info = format!(
        r#"<ds:KeyInfo xmlns:ds="http://www.w3.org/2000/09/xmldsig#"><EncryptedKey>{transport}<CipherData><CipherValue>{wrapped}</CipherValue></CipherData></EncryptedKey></ds:KeyInfo>"#
    );
    swap(&element(&encrypted, "EncryptedData"), &method, &format!("{method}{key_info}"))
}

/// An entity that is a SAML 2.0 provider at `url`, signing with any of `keys`.
pub fn idp_metadata(entity: &str, url: &str, keys: &[&str]) -> String {
    let descriptor = |name: &&str| {
        let pem = std::fs::read_to_string(key(name).cert).unwrap();
        format!(
            r#"<KeyDescriptor><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data><X509Certificate>{}</X509Certificate></X509Data></KeyInfo></KeyDescriptor>"#,
            pem.split("-----").nth(2).unwrap()
        )
    };
    format!(
        r#"<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata" ID="{}" entityID="{entity}"><IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">{}<SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="{url}/sso"/></IDPSSODescriptor></EntityDescriptor>"#,
        new_id(),
        keys.iter().map(descriptor).collect::<String>()
    )
}

/// A configuration in which `partner` holds the partner's lines, and all else is in its metadata.
pub fn by_metadata(partner: &str, upstream: &str) -> String {
    format!(
        "{OUR_KEYS}\n[[app]]\nname = 'wiki'\nurl = '$URL/wiki/'\nupstream = '{upstream}'\nlogin = ['idp']\n\
             headers = {{ X-Remote-User = '{{account}}', X-Email = '{{attr.mail}}' }}\n[[partner]]\nname = 'idp'\n{partner}"
    )
}
