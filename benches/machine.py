"""Processes on chosen cores, and what they cost."""

import atexit
import contextlib
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

PROXY_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
RESERVED: list[socket.socket] = []


def reserve_port() -> int:
    """Bound but not listening: ours to give to a server that sets SO_REUSEADDR."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    RESERVED.append(holder)
    return int(holder.getsockname()[1])


def run(*command: object) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300)
    if done.returncode:
        raise RuntimeError(f"{words[:4]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def wait_until(what: str, has_happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if has_happened():
                return
        time.sleep(0.01)
    raise RuntimeError(f"gave up waiting until {what}")


def is_open(port: int) -> bool:
    with socket.create_connection(("127.0.0.1", port)):
        return True


def cpu_seconds(stat: Path) -> float:
    fields = stat.read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Group:
    """Some session leaders and all their children."""

    def __init__(self, leaders: Sequence[int]) -> None:
        self.leaders = list(leaders)

    def members(self) -> Iterator[Path]:
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if os.getsid(int(folder.name)) in self.leaders:
                    yield folder

    def cpu_seconds(self) -> float:
        # The ID of a process's CPU clock, as clock_getcpuclockid(3) gives it.
        return sum(time.clock_gettime(~int(folder.name) << 3 | 2) for folder in self.members())

    def peak_megabytes(self) -> float:
        texts = [(folder / "status").read_text() for folder in self.members()]
        return sum(int(text.split("VmHWM:")[1].split()[0]) for text in texts) * 1024 / 1e6

    def megabytes(self, kind: str = "Pss") -> float:
        """Pss shares out the pages that processes have in common; Rss counts them in full."""
        texts = [(folder / "smaps_rollup").read_text() for folder in self.members()]
        return sum(int(text.split(f"\n{kind}:")[1].split()[0]) for text in texts) * 1024 / 1e6


class Server(Group):
    def __init__(self, cores: object, home: Path, port: int, *command: object) -> None:
        self.began, self.start_seconds = time.monotonic(), 0.0
        with open(home / "output.log", "wb") as log:
            self.process = subprocess.Popen(
                ["taskset", "-c", str(cores), *map(str, command)],
                cwd=home, stdout=log, stderr=log, start_new_session=True)
        super().__init__([self.process.pid])
        atexit.register(self.stop)
        wait_until(f"{command[0]} listens", lambda: self.process.poll() or is_open(port))
        if self.process.poll():
            raise RuntimeError((home / "output.log").read_text())

    def stop(self) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
