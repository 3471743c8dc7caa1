//! What a stranger's request may cost. Memory is tested here; `scripts/bench cost` measures time.

use crate::support::*;

const MOST_MEMORY: u64 = 32 << 20;
const BROWSER: &str = "Upgrade-Insecure-Requests: 1";

/// Runs `request` at a new gateway, which must stay within the bound.
#[track_caller]
fn within_bound(app: &str, request: impl FnOnce(&Destination)) {
    let site = modern("saml2", "", app);
    // The first login starts threads and libraries.
    Begun::at(&site, "/wiki/").answer("alice", |xml| xml);
    let before = site.gateway.process.peak_memory();
    request(&site);
    let taken = site.gateway.process.peak_memory() - before;
    assert!(taken < MOST_MEMORY, "{taken} bytes");
}

/// A LogoutRequest with a genuine signature, which anyone who has seen one can copy.
fn signed_logout() -> String {
    sign(&message2("LogoutRequest", "", "<saml:NameID>nobody</saml:NameID>"), "burns")
}

fn log_out(site: &Destination, xml: &str) -> Message {
    Browser::default().post(&site.at("/_sso/saml2/slo"), &[("SAMLRequest", &base64(xml))])
}

#[test]
fn a_body_under_a_copied_signature_takes_little_memory() {
    let repeating = |uri: usize, count: usize| {
        format!("<r xmlns:a='urn:{}'>{}</r>", "u".repeat(uri), "<a:x/>".repeat(count))
    };
    let attributes: String = ('a'..='t').map(|name| format!(" {name}=''")).collect();
    for (body, code, cause) in [
        (repeating(60_000, 4000), "bad-xml", "bytes in canonical form"),
        (repeating(100, 19_000), "bad-signature", "was altered"),
        (format!("<x{attributes}/>").repeat(9000), "bad-xml", "80000 nodes"),
        (format!("<x{attributes}/>").repeat(1900), "bad-signature", "was altered"),
        (">".repeat(1_000_000), "bad-xml", "bytes in canonical form"),
        ("x".repeat(700_000) + &">".repeat(290_000), "bad-signature", "was altered"),
    ] {
        within_bound("", |site| {
            let forged = swap(&signed_logout(), "<saml:NameID>", &format!("{body}<saml:NameID>"));
            site.gateway.assert_refused(&log_out(site, &forged), code, cause);
        });
    }
}

#[test]
fn instructions_before_the_root_and_parts_of_a_signature_are_counted() {
    let site = modern("saml2", "", "");
    let with_instructions = |count| "<?p?>".repeat(count) + &signed_logout();
    assert_eq!(log_out(&site, &with_instructions(4)).status(), 302);
    site.gateway.assert_refused(
        &log_out(&site, &with_instructions(2000)),
        "bad-xml",
        "outside its root",
    );

    let with_names = |count| {
        swap(
            &signed_logout(),
            "<ds:KeyInfo>",
            &format!("<ds:KeyInfo>{}", "<ds:KeyName/>".repeat(count)),
        )
    };
    assert_eq!(log_out(&site, &with_names(10)).status(), 302);
    site.gateway.assert_refused(&log_out(&site, &with_names(1000)), "bad-signature", "400 nodes");

    let padded = |count| {
        swap(
            &signed_logout(),
            "</ds:SignatureValue>",
            &format!("{}</ds:SignatureValue>", " ".repeat(count)),
        )
    };
    assert_eq!(log_out(&site, &padded(10)).status(), 302);
    site.gateway.assert_refused(&log_out(&site, &padded(40_000)), "bad-signature", "32768 bytes");
}

#[test]
fn the_page_that_posts_a_form_again_is_never_much_larger_than_the_form() {
    within_bound("", |site| {
        let post = |body: String| {
            Browser::default().send(
                "POST",
                &site.at("/_sso/saml2/acs"),
                &[FORM_TYPE, BROWSER],
                body,
            )
        };
        site.gateway.assert_refused(&post("a&".repeat(250_000)), "too-large", "64 fields");
        site.gateway.assert_refused(
            &post(format!("RelayState={}", "a".repeat(70_000))),
            "too-large",
            "65536 bytes",
        );
        site.gateway.assert_refused(
            &post(format!("SAMLResponse={}", "\"".repeat(2_000_000))),
            "bad-request",
            "as a browser",
        );
        assert!(post(format!("SAMLResponse={}", "%22".repeat(690_000))).body.len() < 4 << 20);
        let page = PageForm::of(&post("a=1&SAMLResponse=b&RelayState=c".to_owned())).unwrap();
        let names: Vec<_> = page.fields.iter().map(|(name, _)| name.as_str()).collect();
        assert_eq!(names, ["SAMLResponse", "RelayState", "samlgate-resent"]);
    });
}

#[test]
fn a_form_in_tiny_chunks_is_refused_and_one_in_small_chunks_is_read() {
    within_bound("", |site| {
        let post = |size: usize| {
            let chunks = format!("{size:x}\r\n{}\r\n", "A".repeat(size)).repeat(500_000 / size);
            let head = "POST /_sso/saml2/acs HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
            exchange(site.gateway.port(), format!("{head}d\r\nSAMLResponse=\r\n{chunks}0\r\n\r\n"))
        };
        site.gateway.assert_refused(&post(1), "bad-request", "tiny pieces");
        site.gateway.assert_refused(&post(100), "bad-xml", "");
    });
}

#[test]
fn the_largest_form_at_a_guarded_url_takes_little_memory() {
    let listed = "post_to_target = ['/wiki/in']\n[[app.rule]]\npath = '/wiki/in'\npublic = true";
    for rest in ["a&".repeat(3_000_000), "%CE%90".repeat(1_000_000)] {
        within_bound(listed, |site| {
            let body = format!("ASSERTION=forged&{rest}");
            Browser::default().send("POST", &site.at("/wiki/in"), &[FORM_TYPE], body);
            assert!(site.app.last().text() == rest);
        });
    }
}

#[test]
fn an_artifact_is_found_among_any_number_of_an_apps_own_parameters() {
    let site = Destination::plain("");
    site.will_answer(&assertion("alice"));
    let query =
        format!("{}TARGET=/wiki/&SAMLart={}", "a=1&".repeat(100), encode(&artifact_of(ISSUER)));
    assert_eq!(
        site.account_after(&Browser::default().get(&site.at(&format!("/wiki/?{query}")))),
        "alice"
    );
}
