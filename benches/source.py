"""A SAML 1.1 source site whose answers are signed beforehand, the same for every gateway."""

import hashlib
import os
import re
import threading
import time
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from string import Template
from urllib.parse import urlencode
from xml.etree.ElementTree import canonicalize

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from machine import run

LAB = Path(__file__).resolve().parent.parent / "tests/lab"
SAML = "urn:oasis:names:tc:SAML:1.0"
DSIG = "http://www.w3.org/2000/09/xmldsig#"
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
ATTRIBUTES = {
    "uid": ["alice"],
    "mail": ["alice@example.org"],
    "displayName": ["Alice Example"],
    "groups": ["staff", "gold"],
    "department": ["Accounts"],
}


def make_key(folder: Path) -> None:
    folder.mkdir()
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=bench",
        "-keyout", folder / "key.pem", "-out", folder / "cert.pem")


def tag(name: str, /, content: str = "", **attributes: str) -> str:
    """An element in canonical form, so that its text is what a signature covers."""
    ordered = sorted(attributes.items(), key=lambda pair: (pair[0] != "xmlns", pair[0]))
    start = "".join(f' {key}="{value}"' for key, value in ordered)
    return f"<{name}{start}>{content}</{name}>"


def instant(offset: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(time.time() + offset))


def assertion(issuer: str, method: str, attributes: dict[str, list[str]], life: int = 300) -> str:
    confirmation = tag("SubjectConfirmation", tag("ConfirmationMethod", f"{SAML}:cm:{method}"))
    # Shibboleth slows down as one name gathers sessions.
    subject = tag("Subject", tag("NameIdentifier", os.urandom(4).hex()) + confirmation)
    values = "".join(
        tag("Attribute", "".join(tag("AttributeValue", value) for value in values),
            AttributeName=name, AttributeNamespace="urn:mace:shibboleth:1.0:attributeNamespace:uri")
        for name, values in attributes.items())
    return tag(
        "Assertion",
        tag("Conditions", NotBefore=instant(-60), NotOnOrAfter=instant(life))
        + tag("AuthenticationStatement", subject, AuthenticationInstant=instant(0),
              AuthenticationMethod=f"{SAML}:am:password")
        + tag("AttributeStatement", subject + values),
        xmlns=f"{SAML}:assertion", AssertionID=f"_{os.urandom(16).hex()}", Issuer=issuer,
        IssueInstant=instant(0), MajorVersion="1", MinorVersion="1")


class Source:
    def __init__(self, home: Path) -> None:
        make_key(home)
        key = serialization.load_pem_private_key((home / "key.pem").read_bytes(), None)
        assert isinstance(key, rsa.RSAPrivateKey)
        self.key, self.cert, self.metadata = key, home / "cert.pem", home / "metadata.xml"
        self.answers: dict[bytes, bytes] = {}
        self.base = f"http://127.0.0.1:{self.start_responder()}"
        self.issuer = f"{self.base}/lasso"
        cert = "".join(self.cert.read_text().split("-----")[2].split())
        template = Template((LAB / "peers/lasso-metadata.xml").read_text())
        self.metadata.write_text(template.substitute(base=self.base, cert=cert))

    def form(self, consumer: str, attributes: dict[str, list[str]] = ATTRIBUTES,
             life: int = 300) -> str:
        content = assertion(self.issuer, "bearer", attributes, life)
        response = self.response(content, Recipient=consumer)
        return urlencode({"TARGET": "/app/who", "SAMLResponse": b64encode(response.encode())})

    def artifact_query(self) -> str:
        artifact = b64encode(b"\0\1" + hashlib.sha1(self.issuer.encode()).digest() + os.urandom(20))
        body = tag("S:Body", self.response(assertion(self.issuer, "artifact", ATTRIBUTES)))
        namespace = {"xmlns:S": "http://schemas.xmlsoap.org/soap/envelope/"}
        self.answers[artifact] = tag("S:Envelope", body, **namespace).encode()
        return urlencode({"TARGET": "/app/who", "SAMLart": artifact})

    def response(self, content: str, **extra: str) -> str:
        name = f"_{os.urandom(16).hex()}"
        head = dict(extra, xmlns=f"{SAML}:protocol", ResponseID=name, IssueInstant=instant(0),
                    MajorVersion="1", MinorVersion="1")
        status = tag("Status", tag("StatusCode", Value="Success"))
        return self.signed("Response", name, status + content, head)

    def aggregate(self, megabytes: int) -> str:
        """A federation's metadata, in which the last entity is this source."""
        entity = canonicalize(self.metadata.read_text())
        others = (entity.replace("/lasso", f"/{index}")
                  for index in range(megabytes * 1_000_000 // len(entity)))
        namespace = "urn:oasis:names:tc:SAML:2.0:metadata"
        content = ("".join(others) + entity).replace(f' xmlns="{namespace}"', "")
        return self.signed("EntitiesDescriptor", "_all", content, dict(xmlns=namespace, ID="_all"))

    def signed(self, root: str, name: str, content: str, head: dict[str, str]) -> str:
        digest = hashlib.sha256(tag(root, content, **head).encode()).digest()
        transforms = (tag("Transform", Algorithm=f"{DSIG}enveloped-signature")
                      + tag("Transform", Algorithm=EXCLUSIVE))
        reference = (tag("Transforms", transforms)
                     + tag("DigestMethod", Algorithm="http://www.w3.org/2001/04/xmlenc#sha256")
                     + tag("DigestValue", b64encode(digest).decode()))
        info = tag(
            "SignedInfo",
            tag("CanonicalizationMethod", Algorithm=EXCLUSIVE)
            + tag("SignatureMethod", Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256")
            + tag("Reference", reference, URI=f"#{name}"), xmlns=DSIG)
        value = b64encode(self.key.sign(info.encode(), padding.PKCS1v15(), hashes.SHA256()))
        signature = tag("Signature", info + tag("SignatureValue", value.decode()), xmlns=DSIG)
        return tag(root, signature + content, **head)

    def start_responder(self) -> int:
        answers = self.answers

        class Responder(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            wbufsize = -1

            def do_POST(self) -> None:
                request = self.rfile.read(int(self.headers["Content-Length"]))
                answer = answers.pop(re.findall(rb"AssertionArtifact>([^<]+)<", request)[0])
                self.send_response_only(200)
                self.send_header("Content-Type", "text/xml")
                self.send_header("Content-Length", str(len(answer)))
                self.end_headers()
                self.wfile.write(answer)

        server = ThreadingHTTPServer(("127.0.0.1", 0), Responder)
        server.socket.listen(128)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return server.server_port
