"""One measured run of each kind of load."""

import re
import socket
import ssl
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

from machine import run
from proxies import Proxy, Rig, log_in, log_in_by_oidc
from source import ATTRIBUTES

CONNECTIONS = 64
CLIENTS = 8
BROWSER = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
    "Accept: text/html,application/xhtml+xml,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.5",
    "Accept-Encoding: gzip, br",
]
SCRIPT = Path(__file__).with_name("requests.lua")
# Returns the session cookie.
Login = Callable[[HTTPConnection], str]


@dataclass
class Sample:
    cpu_microseconds: float
    per_second: float = 0
    p99_milliseconds: float = 0
    # How many requests must have reached the backend.
    forwarded: float = 0


@dataclass
class Load:
    rig: Rig
    seconds: int

    def flat_out(self, proxy: Proxy, path: str = "/app/small",
                 cookies: Path | None = None) -> Sample:
        def wrk() -> tuple[int, float, float]:
            output = run("wrk", "-t1", f"-c{CONNECTIONS}", f"-d{self.seconds}s", "--timeout", "30s",
                         "-s", SCRIPT, *headers(proxy), proxy.url + path,
                         *(["--", "cookies", cookies] if cookies else []))
            requests, microseconds, p99, errors = map(int, output.split()[-4:])
            if errors:
                raise RuntimeError(f"{proxy.name}: {output}")
            return requests, requests / microseconds * 1e6, p99 / 1000

        return self.measure(proxy, wrk)

    def http2(self, proxy: Proxy) -> Sample:
        return self.h2load(proxy, "--npn-list=h2")

    def paced(self, proxy: Proxy, per_second: float) -> Sample:
        return self.h2load(proxy, "--h1", f"--rps={per_second / CONNECTIONS}")

    def h2load(self, proxy: Proxy, *options: str) -> Sample:
        def h2load() -> tuple[int, float, float]:
            log = proxy.home / "latencies"
            log.unlink(missing_ok=True)
            output = run("h2load", f"-c{CONNECTIONS}", f"-D{self.seconds}", f"--log-file={log}",
                         *options, *headers(proxy), f"{proxy.url}/app/small")
            if not re.search(r" 0 failed.* 0 3xx, 0 4xx, 0 5xx", output, re.DOTALL):
                raise RuntimeError(f"{proxy.name}: {output}")
            times = sorted(int(line.split()[2]) for line in log.read_text().splitlines())
            return len(times), len(times) / self.seconds, times[len(times) * 99 // 100] / 1000

        return self.measure(proxy, h2load)

    def measure(self, proxy: Proxy, generate: Callable[[], tuple[int, float, float]]) -> Sample:
        proxy.prove()
        cpu = proxy.processes.cpu_seconds()
        requests, per_second, p99 = generate()
        cpu = proxy.processes.cpu_seconds() - cpu
        proxy.prove()
        return Sample(cpu / requests * 1e6, per_second, p99, requests)

    def handshakes(self, proxy: Proxy, resumed: bool) -> Sample:
        """Each connection carries one request."""
        context, port = proxy.tls_context(), int(proxy.url.rpartition(":")[2])
        # One group for both, whatever OpenSSL is set to prefer. Python 3.11 cannot name X25519.
        context.set_ecdh_curve("prime256v1")
        request = (f"GET /app/who HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n"
                   f"Cookie: {proxy.cookie}\r\n\r\n").encode()

        def connect(session: ssl.SSLSession | None) -> ssl.SSLSession | None:
            plain = socket.create_connection(("127.0.0.1", port))
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with context.wrap_socket(plain, session=session) as connection:
                connection.sendall(request)
                if b" 200 " not in connection.recv(4096):
                    raise RuntimeError(f"{proxy.name} did not serve a new connection")
                if connection.session_reused != (session is not None):
                    raise RuntimeError(f"{proxy.name} did not resume a session")
                return connection.session if resumed else None

        # Many clients, as at a real site, so that a small cache of sessions would not do.
        sessions = [connect(None) if resumed else None for _ in range(self.seconds * 400)]

        def connect_all() -> tuple[int, float, float]:
            with ThreadPoolExecutor(CLIENTS) as pool:
                return len(list(pool.map(connect, sessions))), 0, 0

        return self.measure(proxy, connect_all)

    def logins(self, proxy: Proxy, by_artifact: bool = False,
               attributes: dict[str, list[str]] = ATTRIBUTES) -> Sample:
        source = self.rig.source

        def prepare() -> Login:
            if by_artifact:
                return partial(log_in, path=f"{proxy.artifact_path}?{source.artifact_query()}")
            form = source.form(proxy.url + proxy.post_path, attributes)
            return partial(log_in, path=proxy.post_path, form=form)

        return self.measure_logins(proxy, prepare)

    def oidc_logins(self, proxy: Proxy) -> Sample:
        login = partial(log_in_by_oidc, provider=self.rig.provider)
        return self.measure_logins(proxy, lambda: login)

    def measure_logins(self, proxy: Proxy, prepare: Callable[[], Login]) -> Sample:
        def client(logins: list[Login]) -> str:
            connection = proxy.connect()
            return [login(connection) for login in logins][-1]

        each = self.seconds * 40
        work = [[prepare() for _ in range(each)] for _ in range(CLIENTS)]
        cpu = proxy.processes.cpu_seconds()
        with ThreadPoolExecutor(CLIENTS) as pool:
            cookies = list(pool.map(client, work))
        cpu = proxy.processes.cpu_seconds() - cpu
        for cookie in cookies:
            proxy.prove(cookie)
        return Sample(cpu / (CLIENTS * each) * 1e6)


def headers(proxy: Proxy) -> list[str]:
    lines = BROWSER + [f"{name}: {value}" for name, value in proxy.credentials().items()]
    return [word for line in lines for word in ("-H", line)]
