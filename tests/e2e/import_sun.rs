//! `samlgate import-sun`.

use crate::support::*;

const SITE: &str = "instanceID=http://moleman.example.com:58080|siteid=AAAAAAAAAAAAAAAAAAAAAAAAAAA=|issuerName=moleman.example.com:58080";
const BURNS: &str = "SourceID=Hs/LskY/Go0QO/f1CGaDqiVXpsc=";

/// The TOML, parsed and as text, and the notes on standard error. The TOML must pass `check`.
fn import(input: impl AsRef<[u8]>) -> (toml::Table, String, String) {
    let setup = Setup::new();
    let finished = run(setup.command().args(["import-sun", "-"]), input);
    let text = finished.success();
    setup.write("gateway.toml", &text);
    run(setup.command().arg("init"), "").success();
    for kind in ["key", "pem"] {
        setup.write(
            &format!("certs/old-server.{kind}"),
            setup.read(&format!("certs/signing.{kind}")),
        );
    }
    for file in text.split("certs = [\"").skip(1).map(|rest| rest.split('"').next().unwrap()) {
        setup.write(file, setup.read("certs/signing.pem"));
    }
    run(setup.command().arg("check").env("SAMLGATE_INSTANCE_SECRET", "x".repeat(32)), "").success();
    (text.parse().unwrap(), text, finished.errors())
}

#[test]
fn the_imported_file_logs_someone_in_once_its_todos_are_done() {
    let (setup, responder) = (Setup::new(), Mock::start());
    let input = format!(
        "instanceID={}/opensso|issuerName=us\n{BURNS}|SOAPUrl={}/soap|issuer={ISSUER}|AuthType=basicauth|AuthUser=us|AuthPassword=pa\"ss\nhttps://app.example/in.jsp\n",
        setup.url,
        responder.url()
    );
    let (_, text, _) = import(input);
    let gateway =
        setup.serve(&swap(&swap(&text, "# allow_plain", "allow_plain"), "0.0.0.0", "127.0.0.1"));
    responder.answer(|_| xml_reply(&envelope(&response("", &assertion("uid=amAdmin,dc=org")))));
    let artifact = encode(&artifact_of("http://burns.xmldap.org:58080"));
    let page = Browser::default().get(&gateway.at(&format!(
        "/opensso/SAMLAwareServlet?TARGET=https://app.example/in.jsp&SAMLart={artifact}"
    )));
    assert_contains(PageForm::of(&page).unwrap().field("ASSERTION"), "amAdmin");
    assert_eq!(
        responder.last().header("Authorization"),
        Some(format!("Basic {}", base64("us:pa\"ss")).as_str())
    );
}

#[test]
fn what_cannot_be_carried_over_is_named_in_the_file_and_on_the_terminal() {
    let partner = format!(
        "{BURNS}|PartnerName=Burns Inc|target=old.example,burns.example.org:58080|SAMLUrl=https://burns.example.org/in|POSTUrl=https://burns.example.org/post|\
         SOAPUrl=https://burns.example.org/soap|AuthType=SSLWITHBASICAUTH|AuthUser=us|AuthPassword=AQICwrongwrongwrong==|hostlist=192.0.2.7,burns.example.org,burnscert|\
         certAlias=burnsalias|version=1.0|AccountMapper=a.Account|siteattributemapper=a.Site|attributeMapper=a.Query|ActionMapper=a.Action|Colour=red|issuer=|broken"
    );
    let (config, text, notes) = import(format!("{SITE}\n{partner}\nnonsense here\n"));
    let partner = &config["partner"][0];
    let shown = [
        &partner["name"],
        &partner["destination"]["targets"],
        &partner["destination"]["hostlist"],
        &partner["source"]["version"],
        &config["site"]["issuer"],
    ]
    .map(ToString::to_string);
    assert_eq!(
        shown,
        [
            "\"burns-inc\"",
            "[\"burns.example.org:58080\"]",
            "[\"192.0.2.7\", \"burns.example.org\"]",
            "\"1.0\"",
            "\"moleman.example.com:58080\""
        ]
    );
    for left_out in [
        "old.example",
        "burnscert",
        "burnsalias",
        "a.Account",
        "a.Site",
        "a.Query",
        "a.Action",
        "Colour=red",
        "(issuer)",
        "part 18",
        "encrypted",
        "SSLWITHBASICAUTH",
        "line 3",
        "burns.example.org in hostlist",
    ] {
        assert_contains(&text, left_out);
        assert_contains(&notes, left_out);
    }
    assert!(!["AQIC", "broken", "nonsense"].iter().any(|secret| text.contains(secret)));
}

#[test]
fn an_export_or_a_windows_paste_gives_the_same_as_a_clean_one() {
    let partner = format!("{BURNS}|SOAPUrl=https://burns.example.org/soap?a=1&b=2|issuer=burns");
    let url = "https://app.example/in.jsp";
    let (clean, ..) = import(format!("{SITE}\n{partner}\n{url}\n"));
    let named = [
        ("siteid-issuername-list", SITE),
        ("partner-urls", &partner),
        ("post-to-target-urls", url),
    ];
    let each = |form: &dyn Fn(&str, &str) -> String| {
        named.map(|(name, value)| form(&format!("iplanet-am-saml-{name}"), value)).concat()
    };
    let windows = format!(
        "\u{feff}  {SITE} \r\n\r\n{}\r\n\t{url}",
        partner.replace('|', " | ").replace("SOAPUrl", "soapurl")
    );
    for input in [
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        each(&|name, value| format!("{name}={value}\n")).into_bytes(),
        each(&|name, value| format!("sunKeyValue: {name}={}\n {}\n", &value[..9], &value[9..]))
            .into_bytes(),
        each(&|name, value| format!("sunkeyvalue:: {}\n", base64(format!("{name}={value}"))))
            .into_bytes(),
        each(&|name, value| {
            format!("<Attribute name='{name}'/><Value>\n<![CDATA[{value}]]></Value>")
        })
        .into_bytes(),
        each(&|name, value| {
            format!(
                "<Attribute name=\"{name}\"/>\n  <Value>{}</Value>\n",
                value.replace('&', "&amp;")
            )
        })
        .into_bytes(),
    ] {
        assert_eq!(import(input).0, clean);
    }
}

#[test]
fn several_site_ids_become_instances_and_single_values_are_kept() {
    let second = "instanceID=http://two.example.com:58080|issuerName=two";
    let (config, ..) = import(format!(
        "{SITE}\n{second}\niplanet-am-saml-artifact-timeout=400\niplanet-am-saml-signresponse=true\n"
    ));
    let site = &config["site"];
    let shown = [
        &site["instance"][1]["id"],
        &site["instance"][1]["issuer"],
        &site["artifact_timeout"],
        &site["sign"],
    ]
    .map(ToString::to_string);
    assert_eq!(shown, ["\"02\"", "\"two\"", "\"400s\"", "[\"response\"]"]);
    assert_contains(
        &run(Setup::new().command().args(["import-sun", "-"]), "nothing\n").failure(),
        "no line is a Site ID",
    );
}

#[test]
fn the_skew_and_default_versions_are_carried_over_and_a_missing_version_is_a_todo() {
    let partner = format!("{SITE}\n{BURNS}|SOAPUrl=https://b.test/soap|issuer=b|target=b.test");
    let defaults = "iplanet-am-saml-notbefore-timeskew=600\nDefaultAssertionVersion=1.0\nDefaultProtocolVersion=1.0";
    for (own, version) in [("", "1.0"), ("|version=1.1", "1.1")] {
        let (config, _, notes) = import(format!("{defaults}\n{partner}{own}"));
        assert_eq!(config["site"]["clock_skew"].as_str(), Some("600s"));
        for role in ["source", "destination"] {
            assert_eq!(config["partner"][0][role]["version"].as_str(), Some(version));
        }
        assert!(!notes.contains("ersion") && !notes.contains("left out"), "{notes}");
    }
    assert_contains(&import(partner).2, "has no version");
}
