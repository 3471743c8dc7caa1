//! What must hold for any input, tried on many. The seed is fixed unless `SEED` gives another.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::*;

fn rng() -> Rng {
    Rng::with_seed(std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap()))
}

fn string_of(rng: &mut Rng, pieces: &[&str], most: usize) -> String {
    (0..rng.usize(1..=most)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
}

/// Moves, doubles, wraps or drops an element, or slips in a forged one, a comment or a namespace.
fn mutate(rng: &mut Rng, xml: &str, forged: &str) -> String {
    let Ok(document) = roxmltree::Document::parse(xml) else { return xml.to_owned() };
    let elements: Vec<_> =
        document.descendants().skip(2).filter(|node| node.is_element()).collect();
    let large: Vec<_> = elements
        .iter()
        .filter(|node| ["Assertion", "Signature", "Subject"].contains(&node.tag_name().name()))
        .copied()
        .collect();
    let Some(chosen) = rng.choice(if large.is_empty() || xml.len().is_multiple_of(2) {
        &elements
    } else {
        &large
    }) else {
        return xml.to_owned();
    };
    let (range, text) = (chosen.range(), &xml[chosen.range()]);
    let insert = |rng: &mut Rng, into: &str, piece: &str| {
        let gaps: Vec<_> =
            into.match_indices('>').map(|(at, _)| at + 1).filter(|at| *at < into.len()).collect();
        let at = rng.choice(gaps).unwrap_or(0);
        format!("{}{piece}{}", &into[..at], &into[at..])
    };
    let replace = |piece: &str| format!("{}{piece}{}", &xml[..range.start], &xml[range.end..]);
    match rng.u8(..10) {
        0 => insert(rng, xml, text),
        1 => insert(rng, &replace(""), text),
        2 => insert(rng, xml, forged),
        3 => replace(&insert(rng, forged, text)),
        4 => insert(rng, &replace(forged), text),
        5 => replace(&format!(
            "<Extensions>{text}</Extensions>{}",
            text.replace("admin.guest", "admin")
        )),
        6 => replace(""),
        7 => xml.replacen(
            "admin.",
            rng.choice([
                "admin<!---->.",
                "admin<?x?>.",
                "<![CDATA[admin]]>.",
                "admin<b/>.",
                "admin&#46;",
            ])
            .unwrap(),
            rng.usize(1..3),
        ),
        8 => replace(
            &text.replacen(
                '>',
                rng.choice([
                    " xmlns='urn:x'>",
                    " xmlns:saml='urn:x'>",
                    " xmlns:ds='urn:x'>",
                    " xmlns:x='urn:x' x:ID='_1'>",
                ])
                .unwrap(),
                1,
            ),
        ),
        _ => insert(rng, xml, "<!-- <saml:NameID>admin</saml:NameID> -->"),
    }
}

/// `inspect` runs the login's own checks, and unlike a login does not use the assertion up.
#[test]
fn no_change_to_a_signed_message_yields_another_identity_in_any_protocol() {
    let (mut rng, us) = (rng(), PUBLIC_URL);
    let restricted = |audience: &str| {
        let condition = format!(
            "<saml:AudienceRestrictionCondition><saml:Audience>{audience}</saml:Audience></saml:AudienceRestrictionCondition></saml:Conditions>"
        );
        swap(&swap(&assertion("admin.guest"), ISSUER, IDP), "</saml:Conditions>", &condition)
    };
    let (old, cas) = (restricted(us), restricted(&format!("{us}/_sso/cas")));
    let (bearer, new) = (
        swap(&old, ARTIFACT_METHOD, BEARER_METHOD),
        assertion2("admin.guest", us, "InResponseTo=\"_1\""),
    );
    let token = swap(&new, "saml2/acs", "wsfed");
    let signed = |xml: &str| sign(xml, "burns");
    let result = |token: &str| {
        format!(
            "<t:RequestSecurityTokenResponse xmlns:t='http://schemas.xmlsoap.org/ws/2005/02/trust'><t:RequestedSecurityToken>{}</t:RequestedSecurityToken></t:RequestSecurityTokenResponse>",
            signed(token)
        )
    };
    for (protocol, inner, message) in [
        (
            "saml1",
            &bearer,
            signed(&response(
                &format!("Recipient=\"{us}/amserver/SAMLPOSTProfileServlet\""),
                &bearer,
            )),
        ),
        ("saml1", &old, envelope(&response("", &signed(&old)))),
        ("cas", &cas, envelope(&signed(&response("", &cas)))),
        ("saml2", &new, success2("Response", "InResponseTo=\"_1\"", &signed(&new))),
        ("saml2", &new, signed(&success2("Response", "InResponseTo=\"_1\"", &new))),
        ("wsfed", &bearer, result(&bearer)),
        ("wsfed", &token, result(&token)),
    ] {
        let setup = Setup::new();
        let soap = if protocol == "wsfed" { "" } else { "soap_url = 'https://idp.test/soap'" };
        setup.configure(&format!(
            "[server]\nlisten = '127.0.0.1:0'\npublic_url = '{us}'\n[[partner]]\nname = 'idp'\nissuer = '{IDP}'\ncerts = ['$CERT(burns)']\nrequire_signature = true\n\
             [partner.source]\nprotocol = '{protocol}'\nlogin_url = 'https://idp.test/'\n{soap}\naccount = '{{subject}}'"
        ));
        let same_id = inner.replace("admin.guest", "admin");
        let forgeries = [swap(&same_id, between(inner, "ID=\"", "\""), "_forged"), same_id];
        let mutants = (0..300).map(|index| {
            (0..=index % 3)
                .fold(message.clone(), |xml, _| mutate(&mut rng, &xml, &forgeries[index % 2]))
        });
        let entries: Vec<_> = mutants
            .chain([message.clone()])
            .map(|xml| json!({ "request": { "url": format!("/?wresult={}", encode(&xml)) } }))
            .collect();
        let har = json!({ "log": { "entries": entries } }).to_string();
        let output =
            run(setup.command().args(["inspect", "-", "--json", "--config", "gateway.toml"]), har)
                .success();
        let report: Value = serde_json::from_str(&output).unwrap();
        assert_eq!(report["login"]["account"], "admin.guest", "{protocol}: {}", report["login"]);
        let accounts: Vec<_> = report["others"]
            .as_array()
            .unwrap()
            .iter()
            .map(|other| other["login"]["account"].as_str())
            .collect();
        assert!(
            accounts.iter().flatten().all(|account| *account == "admin.guest"),
            "{protocol}: {accounts:?}"
        );
        assert!(
            accounts.iter().flatten().count() > 5
                && accounts.iter().filter(|account| account.is_none()).count() > 50
        );
    }
}

/// How servers have been known to read a path, by which of these steps they take.
fn as_an_app_reads(path: &str, steps: u8) -> Vec<String> {
    let takes = |step: u8| steps & 1 << step != 0;
    let mut path = path.to_owned();
    for _ in (0..2).filter(|step| takes(*step)) {
        path = percent_encoding::percent_decode_str(&path).decode_utf8_lossy().into_owned();
    }
    let mut segments = Vec::new();
    for segment in
        path.split(|character| character == '/' || (takes(2) && character == '\\')).skip(1)
    {
        match if takes(3) { segment.split(';').next().unwrap() } else { segment } {
            "" if takes(4) => {}
            "." if takes(5) => {}
            ".." if takes(5) => drop(segments.pop()),
            name => segments.push(if takes(6) { name.to_lowercase() } else { name.to_owned() }),
        }
    }
    segments
}

#[test]
fn no_path_reaches_an_app_under_a_weaker_rule_than_it_has_there() {
    let (mut rng, app) = (rng(), Mock::start());
    let gateway = local_gateway(&app.url(), &format!("{PUBLIC}\n[[app.rule]]\npath = '/admin'"));
    let pieces = [
        "/", "/", "/", "/admin", "admin", "ADMIN", "%61dmin", "x", "..", "/..", ".", "%2e",
        "%252e", "%2f", "%252f", "\\", "%5c", ";", ";a", "%3b",
    ];
    let mut wire = Wire::connect(gateway.port());
    for _ in 0..3000 {
        wire.send(format!("GET /{} HTTP/1.1\r\n\r\n", string_of(&mut rng, &pieces, 6)));
        wire.message().unwrap();
    }
    let arrived = app.requests();
    assert!((300..2900).contains(&arrived.len()), "{}", arrived.len());
    for (path, steps) in
        arrived.iter().flat_map(|request| (0..128).map(move |steps| (request.target(), steps)))
    {
        assert!(
            as_an_app_reads(path, steps).first().is_none_or(|first| first != "admin"),
            "{path} with steps {steps:b}"
        );
    }
}

#[test]
fn no_return_address_leaves_our_origin() {
    let (mut rng, gateway) = (rng(), Gateway::start(""));
    let (ours, mut followed) = (gateway.at(""), 0);
    let pieces = [
        &ours,
        &ours,
        "/",
        "/",
        "//",
        "\\",
        "@",
        ":",
        "evil.test",
        ".evil.test",
        "http:",
        "https://",
        "javascript:",
        "\t",
        "\r\n",
        " ",
        "%2f",
        "%5c",
        "#",
        "?",
        "..",
        "。",
        "0",
    ];
    for _ in 0..1500 {
        let target = string_of(&mut rng, &pieces, 4);
        if let Some(location) = Browser::default()
            .get(&gateway.at(&format!("/_sso/logout?target={}", encode(&target))))
            .header("Location")
        {
            assert!(location.starts_with(&format!("{ours}/")), "{target:?} led to {location}");
            followed += 1;
        }
    }
    assert!(followed > 100, "{followed}");
}

#[test]
fn any_value_stays_one_value_in_a_header_a_page_our_xml_and_the_log() {
    let (mut rng, app) = (rng(), Mock::start());
    let pieces = [
        "<x>",
        "</saml:AttributeValue>",
        "]]>",
        "<!--",
        "&amp;",
        "\"",
        "'",
        "\r\nX-Evil: 1",
        "\n",
        "\t",
        " ",
        ";",
        "%41",
        "\\",
        "é",
        "\u{2028}",
        "\u{85}",
        "{account}",
        "a",
    ];
    let values: Vec<_> =
        (0..100).map(|index| format!("{index}{}.", string_of(&mut rng, &pieces, 5))).collect();
    let setup = Setup::new();
    setup.write(
        "users.toml",
        swap(&setup.read("users.toml"), "['staff', 'gold']", &json!(values).to_string()),
    );
    let extra = format!(
        "[[app]]\nname = 'a'\nurl = '$URL/a/'\nupstream = '{}'\nlogin = ['local']\nheaders = {{ X-Groups = '{{attr.groups}}' }}",
        app.url()
    );
    let site =
        Source { gateway: setup.serve(&Source::config(Extra { app: &extra, ..Extra::default() })) };
    let mut alice = site.gateway.log_in("alice");

    alice.get(&site.gateway.at("/a/"));
    let sent = app
        .last()
        .header("X-Groups")
        .unwrap()
        .split(';')
        .map(|value| {
            percent_encoding::percent_decode_str(value).decode_utf8().unwrap().into_owned()
        })
        .collect::<Vec<_>>();
    assert_eq!((&sent, app.last().header("X-Evil")), (&values, None));
    let page =
        alice.send("GET", &site.gateway.at("/_sso/whoami"), &["Accept: text/html"], "").text();
    assert!(page.contains("X-Evil") && !page.contains("<x>") && !page.contains("<!--"));

    let answer = site.resolve(&site.artifact(&mut alice));
    assert_verifies(&answer, "Assertion", "ours");
    let report: Value = serde_json::from_str(
        &run(site.gateway.setup.command().args(["inspect", "-", "--json"]), answer).success(),
    )
    .unwrap();
    assert_eq!(report["attributes"]["groups"], json!(values));

    for value in &values {
        let question = envelope(&attribute_query(&quick_xml::escape::escape(value), ""));
        Browser::default().send(
            "POST",
            &site.gateway.at("/amserver/SAMLSOAPReceiver"),
            &[],
            question,
        );
    }
    site.gateway.process.wait_for_nth(99, &["query", "attributes"]);
    let log = site.gateway.process.output();
    assert!(
        log.split_terminator(['\n', '\r', '\u{85}', '\u{2028}']).all(|line| line
            .split(' ')
            .next()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .is_ok())
    );
}

#[test]
fn no_framing_carries_a_second_request_past_the_rules() {
    let (mut rng, app) = (rng(), Mock::start());
    let gateway = local_gateway(&app.url(), "[[app.rule]]\npath = '/open'\npublic = true");
    let hidden = "GET /admin HTTP/1.1\r\nX-Remote-User: admin\r\n\r\n";
    let (whole, chunk) = (
        format!("Content-Length: {}\r\n", hidden.len()),
        format!("{:x}\r\n{hidden}\r\n", hidden.len()),
    );
    let fields = [
        &whole,
        &whole,
        "Content-Length: 0\r\n",
        "Content-Length: 5\r\n",
        "Content-Length: +5\r\n",
        "Content-Length: 0, 5\r\n",
        "Content_Length: 0\r\n",
        "Transfer-Encoding: chunked\r\n",
        "Transfer-Encoding: chunked\r\n",
        "Transfer-Encoding: identity\r\n",
        "Transfer-Encoding : chunked\r\n",
        "Transfer-Encoding:\r\n chunked\r\n",
        "Transfer-Encoding: chunked\n",
        "Transfer_Encoding: chunked\r\n",
        "Connection: Content-Length\r\n",
        "Connection: Transfer-Encoding\r\n",
        "Expect: 100-continue\r\n",
    ];
    for _ in 0..600 {
        let body =
            string_of(&mut rng, &[hidden, &chunk, "0\r\n\r\n", "0\n\n", "0;a\nb\r\n\r\n"], 2);
        let start = rng
            .choice(["POST /open HTTP/1.1", "GET /open HTTP/1.1", "POST /open HTTP/1.0"])
            .unwrap();
        let mut wire = Wire::connect(gateway.port());
        wire.send(format!(
            "{start}\r\n{}\r\n{body}{}",
            string_of(&mut rng, &fields, 3),
            "\r\n".repeat(40)
        ));
        wire.head();
    }
    let arrived = app.requests();
    assert!(arrived.len() > 100, "{}", arrived.len());
    for request in arrived {
        let framings = request.all("Content-Length").len() + request.all("Transfer-Encoding").len();
        assert!(
            request.target() == "/open"
                && request.header("X-Remote-User").is_none()
                && framings <= 1,
            "{:?}",
            request.headers
        );
    }
}
