"""An OpenID provider at which everyone is alice, the same for every gateway."""

import json
import os
import threading
import time
from base64 import urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

CLAIMS = {
    "preferred_username": "alice", "email": "alice@example.org", "name": "Alice Example",
    "uid": "alice", "groups": ["staff", "gold"], "department": "Accounts",
}


def base64url(data: bytes) -> str:
    return urlsafe_b64encode(data).decode().rstrip("=")


class Provider:
    def __init__(self, key: rsa.RSAPrivateKey) -> None:
        self.key = key
        self.tokens_by_code: dict[str, dict[str, object]] = {}
        self.issuer = f"http://127.0.0.1:{self.start()}"

    def token(self, subject: str, kind: str = "JWT", **claims: object) -> str:
        now = int(time.time())
        header = {"alg": "RS256", "kid": "bench", "typ": kind}
        body = dict(claims, iss=self.issuer, sub=subject, iat=now, exp=now + 3600, auth_time=now)
        signed = ".".join(base64url(json.dumps(part).encode()) for part in (header, body))
        signature = self.key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{base64url(signature)}"

    def authorize(self, url: str) -> str:
        """The path and query to which the browser comes back from this login request."""
        asked, code = dict(parse_qsl(urlsplit(url).query)), os.urandom(16).hex()
        self.tokens_by_code[code] = {
            "id_token": self.token(code, aud=asked["client_id"], nonce=asked["nonce"]),
            "access_token": code, "token_type": "Bearer", "expires_in": 3600}
        answer = urlencode({"code": code, "state": asked["state"]})
        return f"{urlsplit(asked['redirect_uri']).path}?{answer}"

    def document(self, path: str, authorization: str) -> dict[str, object]:
        if path == "/userinfo":
            return dict(CLAIMS, sub=authorization.removeprefix("Bearer "))
        if path == "/keys":
            modulus = base64url(self.key.public_key().public_numbers().n.to_bytes(256))
            return {"keys": [{"kty": "RSA", "kid": "bench", "n": modulus, "e": "AQAB"}]}
        return {
            "issuer": self.issuer, "authorization_endpoint": f"{self.issuer}/authorize",
            "token_endpoint": f"{self.issuer}/token", "jwks_uri": f"{self.issuer}/keys",
            "userinfo_endpoint": f"{self.issuer}/userinfo", "response_types_supported": ["code"]}

    def start(self) -> int:
        provider = self

        class Endpoints(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            wbufsize = -1

            def do_GET(self) -> None:
                self.answer(provider.document(self.path, self.headers.get("Authorization", "")))

            def do_POST(self) -> None:
                form = self.rfile.read(int(self.headers["Content-Length"])).decode()
                self.answer(provider.tokens_by_code.pop(dict(parse_qsl(form))["code"]))

            def answer(self, document: dict[str, object]) -> None:
                body = json.dumps(document).encode()
                self.send_response_only(200)
                self.send_header("Content-Type", "application/json")
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        server = ThreadingHTTPServer(("127.0.0.1", 0), Endpoints)
        server.socket.listen(128)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return server.server_port
