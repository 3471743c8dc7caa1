"""Measures samlgate beside its peers, and prints the tables of docs/performance.md."""

import argparse
import atexit
import os
import resource
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from load import Load
from machine import LOAD_CORE
from parts import Parts
from proxies import Rig

USUAL = ["peers", "plain", "tls", "handshakes", "large", "log", "redis", "credentials", "rewriting",
         "latency", "logins", "oidc", "million", "memory", "growth", "aggregate", "cost"]
# For finding faults, and not for the docs.
ALL = [*USUAL, "workers", "soak"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", default=USUAL, metavar="PART",
                        help=f"some of: {', '.join(ALL)}")
    parser.add_argument("--binary", type=Path, default="target/release/samlgate")
    parser.add_argument("--baseline", type=lambda text: Path(text).resolve(),
                        help="another build of samlgate, which `plain` measures too")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of each run")
    parser.add_argument("--chart", type=Path, default="docs/performance.svg")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(ALL):
        parser.error(f"no such part: {', '.join(unknown)}")

    os.sched_setaffinity(0, {LOAD_CORE})
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    # On a real disk, since logins wait for it.
    home = Path(tempfile.mkdtemp(prefix="samlgate-bench-", dir="/var/tmp"))
    home.chmod(0o755)
    atexit.register(shutil.rmtree, home)
    load = Load(Rig(home, args.binary.resolve()), args.seconds)
    parts = Parts(load, args.rounds, args.chart, args.baseline)
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0]
    print(model.strip(":\t "), "with Linux", os.uname().release, end="\n\n")
    for name in args.parts:
        for line in getattr(parts, name)():
            print(line, flush=True)


main()
