"""The parts of the benchmark. Each yields its lines of the report."""

import hashlib
import os
import socket
import sqlite3
import subprocess
import time
import zlib
from base64 import urlsafe_b64encode
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

from chart import draw
from comparison import Comparison, Lines, row
from cost import Costs
from credentials import with_form_login, with_jwt, with_kerberos, with_token
from load import SCRIPT, Load, Sample
from machine import Server, cpu_seconds
from proxies import FORM, Proxy, log_in
from rewriting import LINKS_IN_A_PAGE, check_rewritten, rewriting_proxies, write_page
from source import ATTRIBUTES


class Parts:
    def __init__(self, load: Load, rounds: int, chart: Path, baseline: Path | None) -> None:
        self.load, self.rig, self.chart, self.baseline = load, load.rig, chart, baseline
        comparison = Comparison(load, rounds)
        self.cpu, self.in_turn = comparison.cpu, comparison.in_turn

    def peers(self) -> Lines:
        rig = self.rig
        proxies = [rig.samlgate(), rig.nginx(), rig.bare_hyper(), rig.haproxy(), rig.mellon(),
                   rig.openidc(), rig.shibboleth()]
        samples = self.in_turn(*(partial(self.load.flat_out, proxy) for proxy in proxies))
        yield "| Proxy | CPU a request | Requests a second | p99 | Memory (PSS) |"
        yield "| --- | --- | --- | --- | --- |"
        for proxy, sample in zip(proxies, samples, strict=True):
            yield (f"| {proxy.name} | {sample.cpu_microseconds:.1f} µs | {sample.per_second:,.0f} "
                   f"| {sample.p99_milliseconds:.1f} ms | {proxy.processes.megabytes():.0f} MB |")
        self.chart.write_text(draw({proxy.name: sample.cpu_microseconds
                                    for proxy, sample in zip(proxies, samples, strict=True)}))
        yield "\n| Work | samlgate | Against | Ratio |\n| --- | --- | --- | --- |"

    def plain(self) -> Lines:
        ours = self.rig.samlgate()
        others = [self.rig.bare_hyper(), self.rig.nginx()]
        if self.baseline:
            earlier = copy(self.rig)
            earlier.binary = self.baseline
            others.append(replace(earlier.samlgate(), name=self.baseline.name))
        for other in others:
            yield self.cpu("CPU a request", self.load.flat_out, ours, other)

    def tls(self) -> Lines:
        pair = self.rig.samlgate(tls=True), self.rig.nginx(tls=True)
        yield self.cpu("CPU a request, TLS", self.load.flat_out, *pair)
        yield self.cpu("CPU a request, HTTP/2 over TLS", self.load.http2, *pair)

    def handshakes(self) -> Lines:
        pair = self.rig.samlgate(tls=True), self.rig.nginx(tls=True)
        for work, resumed in [("a new TLS connection", False), ("a resumed TLS connection", True)]:
            yield self.cpu(f"CPU {work}", partial(self.load.handshakes, resumed=resumed), *pair)

    def large(self) -> Lines:
        run = partial(self.load.flat_out, path="/app/large")
        yield self.cpu("CPU a 1 MB answer", run, self.rig.samlgate(), self.rig.nginx())

    def log(self) -> Lines:
        pair = self.rig.samlgate(log=True), self.rig.nginx(log=True)
        yield self.cpu("CPU a request, access log on", self.load.flat_out, *pair)

    def redis(self) -> Lines:
        pair = self.rig.samlgate(extra=self.rig.redis()), self.rig.samlgate()
        yield self.cpu("CPU a request, Redis store", self.load.flat_out, *pair, "embedded store")

    def latency(self) -> Lines:
        ours, nginx = self.rig.samlgate(), self.rig.nginx()
        rate = self.in_turn(partial(self.load.flat_out, nginx))[0].per_second / 2
        floods: list[float] = []

        def flooded() -> Sample:
            forms, url = ours.home / "forms", ours.url + ours.post_path
            count = 2000 * self.load.seconds
            forms.write_text("\n".join(self.rig.source.form(url) for _ in range(count)))
            # At low priority, or it would delay the generator whose latencies are measured.
            flood = subprocess.Popen(
                ["nice", "-n19", "wrk", "-t1", "-c64", f"-d{self.load.seconds + 1}s", "-s", SCRIPT,
                 "-H", f"Content-Type: {FORM['Content-Type']}", url, "--", "forms", forms],
                stdout=subprocess.PIPE)
            sample = self.load.paced(ours, rate)
            requests, microseconds, _, replays = map(int, flood.communicate()[0].split()[-4:])
            floods.append((requests - replays) / microseconds * 1e6)
            return sample

        samples = self.in_turn(
            partial(self.load.paced, ours, rate), partial(self.load.paced, nginx, rate), flooded)
        own, theirs, busy = (sample.p99_milliseconds for sample in samples)
        yield row(f"p99 at {rate:,.0f} a second, half of nginx's top", own, theirs, "ms", "nginx")
        yield row(f"The same, with {median(floods):,.0f} logins a second", busy, own, "ms", "quiet")
        if min(sample.per_second for sample in samples) < rate * 0.9:
            yield "| Those runs fell short of that rate | | | |"

    def logins(self) -> Lines:
        pair = self.rig.samlgate(), self.rig.shibboleth()
        yield self.cpu("CPU a POST login", self.load.logins, *pair)
        yield self.cpu("CPU an artifact login", partial(self.load.logins, by_artifact=True), *pair)

    def oidc(self) -> Lines:
        pair = self.rig.samlgate(oidc=True), self.rig.openidc()
        yield self.cpu("CPU a request, after an OIDC login", self.load.flat_out, *pair)
        yield self.cpu("CPU an OIDC login", self.load.oidc_logins, *pair)

    def credentials(self) -> Lines:
        kerberos, kdc_log = with_kerberos(self.rig)
        proxies = [with_token(self.rig), with_jwt(self.rig), with_form_login(self.rig), kerberos]
        calls_before = kdc_log.read_text().count("_REQ ")
        if not calls_before:
            raise RuntimeError("the KDC logs no calls")
        by_cookie = self.rig.samlgate()
        for proxy in proxies:
            yield self.cpu(f"CPU a request, with {proxy.name}", self.load.flat_out, proxy,
                           by_cookie, "a cookie and headers")
        calls = kdc_log.read_text().count("_REQ ") - calls_before
        yield f"| Calls to the KDC during those requests | {calls} | | |"

    def rewriting(self) -> Lines:
        ours, *others = proxies = rewriting_proxies(self.rig)
        page = write_page(self.rig, "page", LINKS_IN_A_PAGE)
        long_page = write_page(self.rig, "long-page", 100 * LINKS_IN_A_PAGE)
        for proxy in proxies:
            check_rewritten(proxy, page, LINKS_IN_A_PAGE)
        before = ours.processes.megabytes("Rss")
        check_rewritten(ours, long_page, 100 * LINKS_IN_A_PAGE)
        peak = ours.processes.peak_megabytes()
        run = partial(self.load.flat_out, path=page)
        for other in others:
            yield self.cpu("CPU to rewrite a 200 KB page", run, ours, other)
        yield row("Peak memory, rewriting a 20 MB page", peak, before, "MB", "after 200 KB")

    def million(self) -> Lines:
        many, few = self.with_sessions(1_000_000, 100_000), self.with_sessions(1000, 1000)

        def run(proxy: Proxy) -> Sample:
            return self.load.flat_out(proxy, cookies=proxy.home / "cookies")

        # Until each session has been used, its first request is being measured.
        for _ in range(max(1, 6 // self.load.seconds)):
            run(many)
        yield self.cpu("CPU a request, 1,000,000 sessions, 100,000 in use", run, many, few,
                       "1,000 sessions")
        extra = many.processes.megabytes("Rss") - few.processes.megabytes("Rss")
        yield f"| Memory for each of those | {extra:,.0f} bytes | | |"
        many.stop()
        many.processes = self.rig.serve(many.home, int(many.url.rpartition(":")[2]))
        many.prove()
        yield f"| Ready with those after kill -9 | {many.processes.start_seconds:.1f} s | | |"
        many.stop()

    def with_sessions(self, count: int, in_use: int) -> Proxy:
        """Copies a real session under new names, straight into the store."""
        proxy, cookies = self.rig.samlgate(), []
        proxy.stop()
        database = sqlite3.connect(proxy.home / "state/store.sqlite")
        [(model,)] = database.execute("SELECT packed FROM sessions")

        def rows() -> Iterator[tuple[bytes, bytes, int]]:
            for index in range(count):
                token, packed = os.urandom(48), model[:16] + os.urandom(20) + model[36:]
                name = hashlib.sha256(token).digest()[:20]
                if index % (count // in_use) == 0:
                    cookies.append(proxy.cookie[:-64] + urlsafe_b64encode(token).decode())
                yield name, packed, zlib.crc32(name + packed)

        database.execute("PRAGMA cache_size = -500000")
        with database:
            database.executemany("INSERT INTO sessions VALUES (?, ?, ?)", rows())
        database.close()
        (proxy.home / "cookies").write_text("\n".join(sorted(cookies)))
        proxy.processes = self.rig.serve(proxy.home, int(proxy.url.rpartition(":")[2]))
        return proxy

    def memory(self) -> Lines:
        proxy = self.rig.samlgate()
        held = partial(proxy.processes.megabytes, "Rss")
        proxy.prove()
        yield f"| Memory (RSS), idle | {held():.1f} MB | | |"
        curl = subprocess.Popen(
            ["curl", "-qsf", "--noproxy", "*", "--limit-rate", "200M", "-o", os.devnull, "-w",
             "%{size_download}", "-b", proxy.cookie, f"{proxy.url}/app/huge"],
            stdout=subprocess.PIPE)
        seen = []
        while curl.poll() is None:
            time.sleep(0.5)
            seen.append(held())
        if curl.communicate()[0] != b"2000000000":
            raise RuntimeError("the download was cut short")
        yield f"| Streaming 2 GB at 200 MB a second | {min(seen):.0f} to {max(seen):.0f} MB | | |"
        clients = []
        for _ in range(10_000):
            client = socket.create_connection(("127.0.0.1", int(proxy.url.rpartition(":")[2])))
            client.sendall(f"GET /app/who HTTP/1.1\r\nCookie: {proxy.cookie}\r\n\r\n".encode())
            if b" 200 " not in client.recv(4096):
                raise RuntimeError("a connection was not served")
            clients.append(client)
        yield f"| With 10,000 idle connections, each used once | {held():.0f} MB | | |"

    def growth(self) -> Lines:
        many, few = self.rig.samlgate(apps=1000), self.rig.samlgate(apps=100)
        assert isinstance(many.processes, Server) and isinstance(few.processes, Server)
        servers, work = (many.processes, few.processes), "1,000 apps and partners"
        start = [server.start_seconds * 1000 for server in servers]
        memory = [server.megabytes("Rss") for server in servers]
        yield row(f"{work}: start", start[0], start[1], "ms", "100")
        yield row(f"{work}: memory", memory[0], memory[1], "MB", "100")
        yield self.cpu(f"{work}: CPU a request", self.load.flat_out, many, few, "100")

        many, few = self.rig.samlgate(), self.rig.samlgate()

        def run(proxy: Proxy) -> Sample:
            groups = [f"group-{index:04}" for index in range(999 if proxy is many else 99)]
            return self.load.logins(
                proxy, attributes=dict(ATTRIBUTES, groups=["staff", *groups]))

        before = many.processes.megabytes("Rss")
        yield self.cpu("CPU a login with 1,000 attribute values", run, many, few, "100 values")
        grown = many.processes.megabytes("Rss") - before
        many.stop()
        database = sqlite3.connect(many.home / "state/store.sqlite")
        [(count, stored)] = database.execute("SELECT count(*), sum(length(packed)) FROM sessions")
        yield row(f"Memory that {count:,} such sessions take", grown, stored / 1e6, "MB",
                  "their own size")

    def workers(self) -> Lines:
        proxy = self.rig.samlgate(workers=2)
        self.load.flat_out(proxy)
        [process] = proxy.processes.members()
        first, second = (cpu_seconds(task / "stat") for task in sorted(process.glob("task/*"))
                         if (task / "comm").read_text().startswith("worker-"))
        yield row("CPU of the second of two workers", second, first, "s", "the first")

    def aggregate(self) -> Lines:
        source, file = self.rig.source, self.rig.home / "aggregate.xml"
        file.write_text(source.aggregate(80))
        (self.rig.home / "aggregate.toml").write_text(
            "server = { listen = '127.0.0.1:0', public_url = 'http://127.0.0.1' }\n[[partner]]\n"
            f"name = 'idp'\nissuer = '{source.issuer}'\nmetadata = 'aggregate.xml'\n"
            f"metadata_cert = '{source.cert}'\nsource = {{}}")
        check = subprocess.run(
            ["time", "-f", "%e %M", self.rig.binary, "check", "--config", "aggregate.toml"],
            cwd=self.rig.home, capture_output=True, text=True, check=True)
        seconds, kilobytes = map(float, check.stderr.split()[-2:])
        yield (f"| One entity from a signed aggregate of {file.stat().st_size / 1e6:.0f} MB "
               f"| {seconds:.1f} s, {kilobytes * 1024 / 1e6:.0f} MB at the peak | | |")

    def soak(self) -> Lines:
        """Sessions and assertions last seconds here, so that only a leak can add up."""
        proxy = self.rig.samlgate(extra="[site]\nclock_skew = '0s'\n[session]\nidle_timeout = '2s'")

        def client(forms: list[str]) -> None:
            connection = proxy.connect()
            for index, form in enumerate(forms):
                log_in(connection, proxy.post_path, form)
                # A replay, a changed signature or broken XML.
                bad = [form, form[:700] + form[700:710].swapcase() + form[710:], form[:2000]]
                connection.request("POST", proxy.post_path, bad[index % 3], FORM)
                answer = connection.getresponse()
                if not answer.read() or answer.status != 403:
                    raise RuntimeError(f"a bad login got {answer.status}")

        seen = []
        with ThreadPoolExecutor(8) as pool:
            for _ in range(50):
                make = partial(self.rig.source.form, proxy.url + proxy.post_path, life=8)
                list(pool.map(client, [[make() for _ in range(125)] for _ in range(8)]))
                seen.append(proxy.processes.megabytes("Rss"))
        yield (f"| Memory after 20,000 and 100,000 logins, half of them bad "
               f"| {seen[9]:.0f} and {seen[-1]:.0f} MB | | |")

    def cost(self) -> Lines:
        yield ""
        yield from Costs(self.rig).lines()
