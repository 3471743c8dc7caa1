"""The costliest requests that a stranger can send, and what each takes."""

import hashlib
import socket
from base64 import b64encode
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http.client import HTTPResponse
from pathlib import Path
from urllib.parse import urlencode

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from proxies import POST_PATH, Proxy, Rig
from source import DSIG, EXCLUSIVE, SAML, assertion, tag

GUARDED_APP = """
[[app]]
name = "open"
url = "http://open.test/"
upstream = "http://127.0.0.1:{backend}"
login = ["idp"]
cookies = ["SID"]
post_to_target = ["/in"]
[[app.rule]]
path = "/"
public = true
[[app.rule]]
path = "/closed"
methods = ["DELETE"]
"""


@dataclass
class Taken:
    total_ms: float
    forwarding_ms: float
    megabytes: float


def request(path: str, body: bytes = b"", headers: str = "", host: str = "open.test") -> bytes:
    head = f"{'POST' if body else 'GET'} {path} HTTP/1.1\r\nHost: {host}\r\n{headers}"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def send(proxy: Proxy, message: bytes) -> bytes:
    with socket.create_connection(("127.0.0.1", int(proxy.url.rpartition(":")[2]))) as connection:
        connection.sendall(message)
        answer = HTTPResponse(connection)
        answer.begin()
        return answer.read()


def used_so_far(process: Path) -> Taken:
    threads = [((task / "comm").read_text(), int((task / "schedstat").read_text().split()[0]) / 1e6)
               for task in (process / "task").iterdir()]
    peak = int((process / "status").read_text().split("VmHWM:")[1].split()[0])
    return Taken(sum(ms for _, ms in threads),
                 sum(ms for name, ms in threads if name.startswith("worker")), peak * 1024 / 1e6)


def declarations(count: int, prefix: str) -> str:
    return "".join(f' xmlns:{prefix}{index}="u:"' for index in range(count))


# Each makes a body that grows with its argument.
BODIES: dict[str, Callable[[int], str]] = {
    "a long namespace, repeated": lambda n: f'<r xmlns:a="urn:{"u" * 200}">{"<a:x/>" * n}</r>',
    "many namespaces in scope": lambda n: f"<r{declarations(38, 'p')}>{'<x/>' * n}</r>",
    "long prefixes": lambda n: f"<r{declarations(38, 'p' * 200)}>{'<x/>' * n}</r>",
    "deep nesting": lambda n: (f"<r{declarations(6, 'p')}>{'<r>' * 36}{'<x/>' * n}{'</r>' * 37}"),
    "many attributes": lambda n: ("<x" + "".join(f' a{i}=""' for i in range(40)) + "/>") * n,
    "many nodes, and text to escape": lambda n: f'<x a="">{">" * 12}</x>.' * n,
    "many CDATA sections": lambda n: f"<![CDATA[>>>>]]>{'>' * 6}" * n,
}


class Costs:
    def __init__(self, rig: Rig) -> None:
        self.rig = rig

    def gateway(self) -> Proxy:
        return self.rig.samlgate(extra=GUARDED_APP.format(backend=self.rig.port))

    def measure(self, message: bytes) -> Taken:
        """At a new gateway, whose allocator has no freed memory to use again."""
        proxy = self.gateway()
        process = Path(f"/proc/{proxy.processes.leaders[0]}")
        before = used_so_far(process)
        send(proxy, message)
        after = used_so_far(process)
        proxy.stop()
        return Taken(after.total_ms - before.total_ms, after.forwarding_ms - before.forwarding_ms,
                     after.megabytes - before.megabytes)

    def copied_signature(self, is_exclusive: bool) -> str:
        """A genuine signature over some other body, as anyone who has logged in has."""
        steps = [f"{DSIG}enveloped-signature", *[EXCLUSIVE] * is_exclusive]
        reference = (tag("Transforms", "".join(tag("Transform", Algorithm=step) for step in steps))
                     + tag("DigestMethod", Algorithm="http://www.w3.org/2001/04/xmlenc#sha256")
                     + tag("DigestValue", b64encode(hashlib.sha256().digest()).decode()))
        info = tag(
            "SignedInfo",
            tag("CanonicalizationMethod", Algorithm=EXCLUSIVE)
            + tag("SignatureMethod", Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256")
            + tag("Reference", reference, URI="#_1" if is_exclusive else ""), xmlns=DSIG)
        value = self.rig.source.key.sign(info.encode(), padding.PKCS1v15(), hashes.SHA256())
        return tag("Signature", info + tag("SignatureValue", b64encode(value).decode()), xmlns=DSIG)

    def largest_message(self, probe: Proxy, body: Callable[[int], str], signature: str) -> bytes:
        """The largest that the limits admit, so that it is canonicalised."""
        named = assertion(self.rig.source.issuer, "bearer", {})

        def message(size: int) -> bytes:
            xml = tag("Response", signature + named + body(size), xmlns=f"{SAML}:protocol",
                      ResponseID="_1")
            form = urlencode({"TARGET": "/app/", "SAMLResponse": b64encode(xml.encode())})
            return request(POST_PATH, form.encode(), host="sso")

        admitted, refused = 0, 32_768
        while refused - admitted > 16:
            size = (admitted + refused) // 2
            sent = message(size)
            if len(sent) < 2_000_000 and b"bad-signature" in send(probe, sent):
                admitted = size
            else:
                refused = size
        if not admitted:
            raise RuntimeError("no message of this shape reached the signature check")
        return message(admitted)

    def requests(self) -> Iterator[tuple[str, list[bytes]]]:
        probe = self.gateway()
        signatures = [self.copied_signature(is_exclusive) for is_exclusive in (True, False)]
        for name, body in BODIES.items():
            yield f"XML: {name}", [self.largest_message(probe, body, one) for one in signatures]
        probe.stop()
        browser = "Upgrade-Insecure-Requests: 1\r\n"
        yield "A 2 MB form to post again", [
            request(POST_PATH, b"SAMLResponse=" + piece * (2_000_000 // len(piece)), browser, "sso")
            for piece in (b"%22", b"A", b"\xff")]
        yield "A 1 MB form to hold", [
            request("/app/", b"x" * 1_000_000, "Sec-Fetch-Site: same-origin\r\n", "sso")]
        yield "A 6 MB form at a `post_to_target` URL", [
            request("/in", b"ASSERTION=a&" + piece * (6_000_000 // len(piece)))
            for piece in (b"&", b"%2541SSERTIO&", b"%25CE%2590", b"%41%41%41=;")]
        yield "A 60 KB path", [
            request("/" + piece * (size // len(piece)))
            for piece in ("/", "a/", "é/", "../", ";SID=a", "%41;/", "%2541\\.;/")
            for size in (2000, 8000, 30_000, 60_000)]
        yield "A 60 KB query", [request("/?" + piece * (60_000 // len(piece)))
                                for piece in ("&", "%5Fmethod=a&", "SAMLart&")]
        cookies = ["SID=a;" * 5000 + "samlgate.a=b;" * 2200, "a=" + ", " * 30_000]
        yield "A 60 KB header", [
            *(request("/", headers=f"Cookie: {cookie}\r\n") for cookie in cookies),
            request("/", headers=f"X-HTTP-Method: {',' * 60_000}\r\n"),
            request("/", headers=f"Connection: {'a,' * 30_000}\r\n"
                    + "".join(f"h{index}: a\r\n" for index in range(90)))]

    def lines(self) -> Iterator[str]:
        yield "| A stranger's request | CPU | Of it, on a forwarding thread | Memory |"
        yield "| --- | --- | --- | --- |"
        for name, messages in self.requests():
            taken = [self.measure(message) for message in messages]
            yield (f"| {name} | {max(one.total_ms for one in taken):.0f} ms "
                   f"| {max(one.forwarding_ms for one in taken):.1f} ms "
                   f"| {max(one.megabytes for one in taken):.0f} MB |")
