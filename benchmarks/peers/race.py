"""Tune each solver on each problem, then run the winning setting on several seeds."""

import hashlib
import json
import math
import statistics
from dataclasses import asdict, dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks import problems, report
from benchmarks.peers import solvers
from benchmarks.peers.meter import Run, measure
from benchmarks.problems import Benchmark

BUDGET = 150_000
CACHE = report.ROOT / "runs" / "peers"
PACKAGES = ("cma", "cbx", "evotorch", "scipy")


@dataclass(frozen=True)
class Row:
    """`seconds` caps the CPU time of one run. New versions of `packages` void the cached runs."""

    benchmark: Benchmark
    seeds: int
    budget: int = BUDGET
    seconds: float = math.inf
    packages: tuple[str, ...] = PACKAGES

    @property
    def key(self) -> tuple[str, int]:
        return self.benchmark.name, self.benchmark.basis.dim


@dataclass(frozen=True)
class Entry:
    """One solver's runs on one row, at the setting that won."""

    setting: partial
    runs: list[Run]

    @property
    def evaluations(self) -> float:
        return statistics.median(run.evaluations for run in self.runs)

    @property
    def seconds(self) -> float:
        return statistics.median(run.seconds for run in self.runs)

    def __str__(self) -> str:
        if self.evaluations < math.inf:
            return f"{self.evaluations:,.0f}"
        return f"over {min(run.spent for run in self.runs if run.evaluations == math.inf):,}"


Results = dict[tuple[str, int], dict[str, Entry]]


def rows(quick: bool) -> list[Row]:
    if quick:
        return [Row(problems.source(modes), 1, 5_000) for modes in (8, 16)]
    refined = [
        Row(make(modes), 5)
        for make in (problems.source, problems.darcy, problems.l1fit)
        for modes in (16, 64, 256, 1024)
    ]
    fixed = [problems.rough(), problems.hidden(), problems.ellipsoid(), problems.rosenbrock()]
    return [
        *refined,
        *(Row(benchmark, 5, 50_000) for benchmark in fixed),
        Row(problems.cstr(), 5, 10_000),
        Row(problems.catalyst(), 5, 20_000),
    ]


def race(all_rows: list[Row], cache: Path | None, names=solvers.NAMES) -> Results:
    """Enter every solver on every row, but for refinements of a problem that it has failed."""
    results: Results = {}
    failed = set()
    for row in all_rows:
        results[row.key] = {}
        for name in names:
            settings = solvers.candidates(name, row.benchmark)
            if not settings or (name, row.benchmark.name) in failed:
                continue
            # Our runs depend on this checkout, so they are never taken from the cache.
            entry = enter(settings, row, None if name == solvers.OURS else cache)
            results[row.key][name] = entry
            print(*row.key, name, entry.setting.keywords, entry.evaluations, flush=True)
            if entry.evaluations == math.inf and name != solvers.OURS:
                failed.add((name, row.benchmark.name))
    return results


def enter(settings: list[partial], row: Row, cache: Path | None = None) -> Entry:
    """Choose the best setting on seed 0, each with no more budget than the best so far needed."""
    trials = []
    for setting in settings:
        budget = min([row.budget, *(run.evaluations for run, _ in trials)])
        trials.append((_run(setting, row, budget, 0, cache), setting))
    first, best = min(trials, key=lambda trial: (trial[0].evaluations, trial[0].gap))
    runs = [first]
    for seed in range(1, row.seeds):
        if sum(run.evaluations == math.inf for run in runs) > row.seeds / 2:
            break  # the median is settled
        runs.append(_run(best, row, row.budget, seed, cache))
    return Entry(best, runs)


def _run(setting: partial, row: Row, budget: int, seed: int, cache: Path | None) -> Run:
    if cache is None:
        return measure(setting, row.benchmark, budget, seed, row.seconds)
    tolerance = f"{row.benchmark.tolerance:.6g}"
    versions = [version(package) for package in row.packages]
    key = [setting.func.__name__, setting.keywords, row.key, tolerance, budget, seed, versions]
    key += [row.seconds] * (row.seconds < math.inf)
    path = cache / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:20]}.json"
    if not path.exists():
        run = measure(setting, row.benchmark, budget, seed, row.seconds)
        cache.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({"key": key, "run": asdict(run)}))
    return Run(**json.loads(path.read_text())["run"])
