"""Runs that are compared with each other, and their rows in the report."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass
from functools import partial
from statistics import median

from load import Load, Sample
from proxies import Proxy

Run = Callable[[], Sample]
Lines = Iterator[str]


def row(work: str, ours: float, other: float, unit: str, against: str) -> str:
    ratio = ours / other
    return f"| {work} | {ours:,.1f} {unit} | {other:,.1f} {unit}, {against} | {ratio:.2f} |"


@dataclass
class Comparison:
    load: Load
    rounds: int

    def in_turn(self, *runs: Run) -> list[Sample]:
        """For rates and latencies, which need the core to themselves. Returns the medians."""
        rounds = [[astuple(*self.at_once(run)) for run in runs] for _ in range(self.rounds)]
        return [Sample(*map(median, zip(*own, strict=True))) for own in zip(*rounds, strict=True)]

    def at_once(self, *runs: Run) -> list[Sample]:
        answered = self.load.rig.answered()
        with ThreadPoolExecutor(len(runs)) as pool:
            samples = list(pool.map(lambda run: run(), runs))
        # A redirect to the login would count as a success.
        if self.load.rig.answered() - answered < sum(sample.forwarded for sample in samples):
            raise RuntimeError("a proxy answered some requests itself")
        return samples

    def cpu(self, work: str, run: Callable[[Proxy], Sample], ours: Proxy, other: Proxy,
            against: str = "") -> str:
        """The two share their core, so that a slow spell of the machine falls on both alike. The
        row is the round with the median ratio."""
        rounds = [[sample.cpu_microseconds
                   for sample in self.at_once(partial(run, ours), partial(run, other))]
                  for _ in range(self.rounds)]
        own, theirs = sorted(rounds, key=lambda pair: pair[0] / pair[1])[self.rounds // 2]
        return row(work, own, theirs, "µs", against or other.name)
