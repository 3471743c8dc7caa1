"""The gateway with each kind of credential that a client or an app may want."""

import atexit
import os
from dataclasses import replace
from pathlib import Path

from machine import reserve_port, run
from provider import CLAIMS
from proxies import Proxy, Rig, cookies_of
from source import ATTRIBUTES, LAB

AUDIENCE = "https://api.example.org"
FORM_LOGIN = """
[app.form_login]
page = "/app/login"
user_field = "u"
password_field = "p"
password = "bench"
"""
KERBEROS = """
[app.kerberos]
spn = "HTTP/app.lab.test@LAB.TEST"
user = "{attr.uid}@LAB.TEST"
"""


def with_token(rig: Rig) -> Proxy:
    proxy = rig.samlgate(app="tokens = true")
    attributes = [f"--attr={name}={value}" for name in ATTRIBUTES for value in ATTRIBUTES[name]]
    token = run(rig.binary, "tokens", "create", "--config", proxy.home / "gateway.toml",
                "--app", "app", "--account", "alice", *attributes)
    return replace(proxy, name="a token", authorization=f"Bearer {token.strip()}")


def with_jwt(rig: Rig) -> Proxy:
    proxy = rig.samlgate(app=f"bearer_audience = '{AUDIENCE}'", oidc=True)
    token = rig.provider.token("alice", "at+jwt", aud=AUDIENCE, client_id="lab", **CLAIMS)
    return replace(proxy, name="a bearer JWT", authorization=f"Bearer {token}")


def with_form_login(rig: Rig) -> Proxy:
    proxy = rig.samlgate(app="cookies = ['SID']" + FORM_LOGIN)
    connection = proxy.connect()
    connection.request("GET", "/app/who", headers=proxy.credentials())
    cookies = cookies_of(connection.getresponse())
    if "SID=" not in cookies:
        raise RuntimeError("the gateway did not log in to the backend")
    return replace(proxy, name="form login", cookie=f"{proxy.cookie}; {cookies}")


def with_kerberos(rig: Rig) -> tuple[Proxy, Path]:
    """Also returns the KDC's log."""
    home = rig.folder()
    atexit.register(run, LAB / "scripts/stop", home)
    run(LAB / "scripts/kdc", home, reserve_port(), reserve_port())
    os.environ["KRB5_CONFIG"] = str(home / "kdc/krb5.conf")
    proxy = rig.samlgate(extra=f"[kerberos]\nkeytab = '{home}/kdc/gate.keytab'", app=KERBEROS)
    proxy.prove()
    return replace(proxy, name="Kerberos"), home / "kdc/kdc.log"
