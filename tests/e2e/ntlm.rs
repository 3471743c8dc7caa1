//! NTLM, which authenticates a connection, between curl and mod_auth_gssapi.

use crate::support::*;

#[test]
fn an_exchange_completes() {
    let lab = Lab::new();
    let app = Port::reserve();
    let gateway = local_gateway(&lab.start("ntlm-app", &app, &[]), "");
    let cookie = gateway.log_in("alice").cookie_for("127.0.0.1");
    // Inside Negotiate, since gss-ntlmssp 1.2 cannot read the messages of `curl --ntlm`.
    let with = |password| {
        gateway.setup.write("ntlm", format!("LAB:alice:{password}\n"));
        let mut curl = std::process::Command::new("curl");
        curl.args([
            "-qsS",
            "--noproxy",
            "*",
            "--negotiate",
            "-u",
            ":",
            "-b",
            &cookie,
            &gateway.at("/"),
        ]);
        curl.env("NTLM_USER_FILE", gateway.setup.folder.path().join("ntlm"));
        run(curl.env("KRB5_CONFIG", lab.path("ntlm-app/krb5.conf")), "").success()
    };
    assert_contains(&with("wonderland"), "REMOTE_USER=LAB\\alice");
    assert_contains(&with("wrong"), "401");
}

#[test]
fn an_authenticated_connection_serves_no_other_client_or_session() {
    // The app would go on taking this connection for alice's.
    let app = Mock::raw(|mut wire| {
        let mut is_authenticated = false;
        while let Some(request) = wire.message() {
            is_authenticated |= request.header("Authorization").is_some();
            wire.send(reply("200 OK", &[], if is_authenticated { "alice" } else { "nobody" }));
        }
    });
    let gateway = local_gateway(&app.url(), "");
    let [alice, bob] = ["alice", "bob"].map(|user| gateway.log_in(user).cookie_for("127.0.0.1"));
    let mut wires = [Wire::connect(gateway.port()), Wire::connect(gateway.port())];
    for (wire, cookie, header, expected) in [
        (0, &alice, "Authorization: NTLM TlRMTVNTUAAD\r\n", "alice"),
        (0, &alice, "", "alice"),
        (1, &alice, "", "nobody"),
        (0, &bob, "", "nobody"),
    ] {
        wires[wire].send(format!(
            "GET / HTTP/1.1\r\nHost: 127.0.0.1:{}\r\nCookie: {cookie}\r\n{header}\r\n",
            gateway.port()
        ));
        assert_eq!(wires[wire].message().unwrap().text(), expected);
    }
}
