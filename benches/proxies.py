"""The backend, and each proxy in front of it."""

import atexit
import http.client
import ssl
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from machine import LOAD_CORE, PROXY_CORE, Group, Server, reserve_port, run, wait_until
from provider import Provider
from source import LAB, Source, make_key

POST_PATH = "/amserver/SAMLPOSTProfileServlet"
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
# What samlgate adds for the benchmark's user. nginx and HAProxy add the same, as fixed text.
ADDED = {
    "X-Remote-User": "alice", "X-Uid": "alice", "X-Mail": "alice@example.org",
    "X-Display-Name": "Alice Example", "X-Groups": "staff;gold", "X-Forwarded-For": "127.0.0.1",
    "X-Forwarded-Host": "127.0.0.1", "X-Forwarded-Proto": "http",
    "Forwarded": "for=127.0.0.1;host=127.0.0.1;proto=http",
}
LOGIN_FORM = "<form method=post action=enter><input name=u><input name=p type=password></form>"
NGINX = """
daemon off; pid nginx.pid; error_log stderr; worker_processes 1; worker_rlimit_nofile 19000;
events { worker_connections 18000; }
http {
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
  scgi_temp_path .; keepalive_requests 100000000; keepalive_timeout 600; sendfile on;
  %s
}
"""
APP = """
[[app]]
name = "{name}"
url = "{url}/{name}/"
upstream = "http://127.0.0.1:{backend}"
login = ["{partner}"]
{settings}
[app.headers]
X-Remote-User = "{{account}}"
X-Uid = "{{attr.uid}}"
X-Mail = "{{attr.mail}}"
X-Display-Name = "{{attr.displayName}}"
X-Groups = "{{attr.groups}}"
[[app.rule]]
path = "/{name}/"
require = {{ "attr.groups" = ["staff"] }}
"""


OIDC_PARTNER = """
[[partner]]
name = "idp"
issuer = "{issuer}"
[partner.source]
protocol = "oidc"
client_id = "lab"
client_secret = "lab-secret"
account = "{{attr.preferred_username}}"
"""


@dataclass
class Proxy:
    name: str
    url: str
    processes: Group
    home: Path
    cookie: str = "session=" + "x" * 64
    post_path: str = POST_PATH
    artifact_path: str = "/amserver/SAMLAwareServlet"
    # Sent in place of the cookie.
    authorization: str = ""

    def credentials(self) -> dict[str, str]:
        if self.authorization:
            return {"Authorization": self.authorization}
        return {"Cookie": self.cookie}

    def connect(self) -> http.client.HTTPConnection:
        scheme, address = self.url.split("://")
        if scheme == "http":
            return http.client.HTTPConnection(address, timeout=60)
        return http.client.HTTPSConnection(address, timeout=60, context=self.tls_context())

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.home.parent / "tls/cert.pem")
        context.check_hostname = False
        return context

    def prove(self, cookie: str | None = None) -> None:
        """The backend answered, and was told who asked."""
        connection = self.connect()
        credentials = {"Cookie": cookie} if cookie else self.credentials()
        connection.request("GET", "/app/who", headers=credentials)
        answer = connection.getresponse().read()
        if answer != b"backend: alice":
            raise RuntimeError(f"{self.name} did not reach the backend: {answer[:500]!r}")

    def stop(self) -> None:
        assert isinstance(self.processes, Server)
        self.processes.stop()


def log_in(connection: http.client.HTTPConnection, path: str, form: str | None = None,
           cookie: str = "") -> str:
    headers = FORM if form else {"Cookie": cookie} if cookie else {}
    connection.request("POST" if form else "GET", path, form, headers)
    answer = connection.getresponse()
    page = answer.read()
    cookies = [line.split(";")[0] for line in answer.headers.get_all("Set-Cookie", [])
               if "max-age" not in line.lower() and "expires" not in line.lower()]
    if answer.status != 302 or not cookies:
        raise RuntimeError(f"the login failed with {answer.status}: {page[-1500:]!r}")
    return "; ".join(cookies)


def cookies_of(answer: http.client.HTTPResponse) -> str:
    return "; ".join(line.split(";")[0] for line in answer.headers.get_all("Set-Cookie", []))


def log_in_by_oidc(connection: http.client.HTTPConnection, provider: Provider) -> str:
    connection.request("GET", "/app/who", headers={"Accept": "text/html"})
    redirect = connection.getresponse()
    redirect.read()
    callback = provider.authorize(redirect.headers["Location"])
    return log_in(connection, callback, cookie=cookies_of(redirect))


class Rig:
    def __init__(self, home: Path, binary: Path) -> None:
        self.home, self.binary, self.port = home, binary, reserve_port()
        self.source = Source(home / "source")
        self.provider = Provider(self.source.key)
        make_key(home / "tls")
        self.files = files = self.folder()
        (files / "app").mkdir()
        (files / "app/large").write_bytes(b"x" * 1_000_000)
        with open(files / "app/huge", "wb") as huge:
            huge.truncate(2_000_000_000)
        self.start_nginx(LOAD_CORE, files, self.port, f"""
            access_log off; open_file_cache max=10; large_client_header_buffers 4 64k;
            default_type text/html; charset utf-8;
            server {{ listen 127.0.0.1:{self.port} backlog=4096; root {files};
              location = /app/small {{ return 200 "{"x" * 1024}"; }}
              location = /app/who {{ default_type text/plain; return 200 "backend: $http_x_uid"; }}
              location = /app/login {{
                if ($cookie_SID) {{ return 302 /app/who; }}
                return 200 "{LOGIN_FORM}"; }}
              location = /app/enter {{
                add_header Set-Cookie "SID=$request_id; Path=/app/"; return 302 /app/who; }}
              location = /count {{ stub_status; }} }}""")

    def answered(self) -> int:
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        connection.request("GET", "/count")
        return int(connection.getresponse().read().splitlines()[2].split()[2])

    def folder(self) -> Path:
        folder = Path(tempfile.mkdtemp(dir=self.home))
        folder.chmod(0o755)
        return folder

    def start_nginx(self, core: int, home: Path, port: int, settings: str) -> Server:
        (home / "nginx.conf").write_text(NGINX % settings)
        return Server(core, home, port, "nginx", "-p", home, "-c", "nginx.conf", "-e", "stderr")

    def nginx(self, tls: bool = False, log: bool = False, settings: str = "") -> Proxy:
        home, port = self.folder(), reserve_port()
        headers = "".join(f'proxy_set_header {name} "{value}";' for name, value in ADDED.items())
        server = self.start_nginx(PROXY_CORE, home, port, f"""
            access_log {"access.log combined buffer=32k" if log else "off"};
            upstream app {{ server 127.0.0.1:{self.port}; keepalive 256;
              keepalive_requests 100000000; }}
            server {{ listen 127.0.0.1:{port} backlog=4096 {"ssl http2" if tls else ""};
              ssl_certificate ../tls/cert.pem; ssl_certificate_key ../tls/key.pem;
              ssl_protocols TLSv1.3; ssl_ecdh_curve prime256v1;
              proxy_buffer_size 64k; proxy_buffers 8 64k;
              proxy_max_temp_file_size 0; {settings}
              location / {{ proxy_pass http://app; proxy_http_version 1.1;
                proxy_set_header Connection ""; proxy_set_header Host $http_host; {headers} }}
            }}""")
        return Proxy("nginx", f"http{'s' * tls}://127.0.0.1:{port}", server, home)

    def bare_hyper(self) -> Proxy:
        home, port = self.folder(), reserve_port()
        server = Server(PROXY_CORE, home, port, self.binary.parent / "examples/bare-proxy",
                        f"127.0.0.1:{port}", f"127.0.0.1:{self.port}", Proxy.cookie,
                        *(f"{name}:{value}" for name, value in ADDED.items()))
        return Proxy("bare hyper", f"http://127.0.0.1:{port}", server, home)

    def haproxy(self) -> Proxy:
        home, port = self.folder(), reserve_port()
        (home / "haproxy.cfg").write_text("\n".join([
            "global", "nbthread 1", "maxconn 2000", "defaults", "mode http", "timeout client 60s",
            "timeout server 60s", "timeout connect 5s", "http-reuse always", "listen app",
            f"bind 127.0.0.1:{port}", f"server app 127.0.0.1:{self.port}",
            *(f'http-request set-header {name} "{value}"' for name, value in ADDED.items()), ""]))
        server = Server(PROXY_CORE, home, port, "haproxy", "-db", "-f", "haproxy.cfg")
        return Proxy("HAProxy", f"http://127.0.0.1:{port}", server, home)

    def redis(self) -> str:
        port = reserve_port()
        Server(LOAD_CORE, self.folder(), port, "redis-server", "--bind", "127.0.0.1",
               "--port", port, "--save", "")
        return f"[store]\nredis = 'redis://127.0.0.1:{port}'"

    def samlgate(self, tls: bool = False, log: bool = False, extra: str = "", apps: int = 1,
                 workers: int = 1, app: str = "", oidc: bool = False) -> Proxy:
        """`extra` are further tables, and `app` further settings of each app."""
        home, port = self.folder(), reserve_port()
        url = f"http{'s' * tls}://127.0.0.1:{port}"
        lines = [
            "[server]", f"listen = '127.0.0.1:{port}'", f"public_url = '{url}'",
            f"workers = {workers}", f"access_log = {str(log).lower()}",
            "tls = { cert = '../tls/cert.pem', key = '../tls/key.pem' }" * tls, extra]
        for index in reversed(range(apps)):
            suffix = str(index or "")
            lines += [
                OIDC_PARTNER.format(issuer=self.provider.issuer) if oidc
                else self.saml_partner(suffix),
                APP.format(name=f"app{suffix}", url=url, backend=self.port, partner=f"idp{suffix}",
                           settings=app)]
        (home / "gateway.toml").write_text("\n".join(lines))
        proxy = Proxy("samlgate", url, self.serve(home, port, workers), home)
        if oidc:
            proxy.cookie = log_in_by_oidc(proxy.connect(), self.provider)
        else:
            proxy.cookie = log_in(proxy.connect(), POST_PATH, self.source.form(url + POST_PATH))
        return proxy

    def saml_partner(self, suffix: str) -> str:
        return "\n".join([
            "[[partner]]", f"name = 'idp{suffix}'", f"issuer = '{self.source.issuer}{suffix}'",
            f"certs = ['{self.source.cert}']", "[partner.source]",
            f"soap_url = '{self.source.base}/soap'"])

    def serve(self, home: Path, port: int, workers: int = 1) -> Server:
        cores = PROXY_CORE if workers == 1 else f"{PROXY_CORE},{LOAD_CORE}"
        server = Server(cores, home, port, self.binary, "serve")
        # The port opens before the store is read.
        wait_until("samlgate is ready", lambda: "listening" in (home / "output.log").read_text())
        server.start_seconds = time.monotonic() - server.began
        return server

    def shibboleth(self) -> Proxy:
        proxy = self.from_lab("Shibboleth SP", "shib-sp", self.source.metadata, self.folder(),
                              "--quiet", "--attribute", "department")
        proxy.post_path = "/Shibboleth.sso/SAML/POST"
        proxy.artifact_path = "/Shibboleth.sso/SAML/Artifact"
        form = self.source.form(proxy.url + proxy.post_path)
        proxy.cookie = log_in(proxy.connect(), proxy.post_path, form)
        return proxy

    def mellon(self) -> Proxy:
        home = self.folder()
        run(LAB / "lab", "up", "ssp-idp", home, "--port", reserve_port(),
            "--sp-metadata", home / "mellon-sp/metadata.xml")
        proxy = self.from_lab("mod_auth_mellon", "mellon-sp", home / "ssp-idp/saml2.xml", home)
        run(LAB / "lab", "login", f"{proxy.url}/app/who", home / "jar")
        line = next(line for line in (home / "jar").read_text().splitlines() if "mellon" in line)
        proxy.cookie = "=".join(line.split()[-2:])
        return proxy

    def openidc(self) -> Proxy:
        proxy = self.from_script("mod_auth_openidc", "openidc-rp", self.provider.issuer,
                                 f"http://127.0.0.1:{self.port}/app", "OIDCCacheShmMax 10000")
        proxy.cookie = log_in_by_oidc(proxy.connect(), self.provider)
        return proxy

    def from_script(self, name: str, script: str, *arguments: str) -> Proxy:
        home = self.folder()
        atexit.register(run, LAB / "scripts/stop", home)
        url = run("taskset", "-c", PROXY_CORE, LAB / "scripts" / script, home, reserve_port(),
                  *arguments)
        leaders = [int(file.read_text().split()[0]) for file in (home / script).glob("*.proc")]
        return Proxy(name, url.strip(), Group(leaders), home)

    def from_lab(self, name: str, peer: str, metadata: Path, home: Path, *options: str) -> Proxy:
        atexit.register(run, LAB / "lab", "down", home)
        url = run("taskset", "-c", PROXY_CORE, LAB / "lab", "up", peer, home,
                  "--port", reserve_port(), "--idp-metadata", metadata,
                  "--upstream", f"http://127.0.0.1:{self.port}/app", *options)
        leaders = [int(file.read_text().split()[0]) for file in (home / peer).glob("*.lab-pid")]
        return Proxy(name, url.strip(), Group(leaders), home)
