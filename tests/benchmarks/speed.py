"""Times jaxtag beside hand-tuned TMB and JAGS, checks that their answers agree, and prints the ratios.

    python tests/benchmarks/speed.py REFERENCE_FOLDER PEERS_FOLDER [--cores N] [--only sweep,batch]

Needs Linux, and Debian's r-base-dev, r-cran-tmb, r-cran-rcppeigen, r-cran-rjags and jags. Run it on an idle machine.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


class Bench:
    def __init__(self, reference, peers, scratch):
        self.reference, self.peers, self.scratch = Path(reference), Path(peers), Path(scratch)

    def run(self, *command, cache=""):
        """The last line of a process's output, with its wall time, its mean number of busy cores and its peak GB."""
        environment = os.environ | {"JAXTAG_CACHE": str(self.scratch / f"cache-{cache}")}
        began = time.perf_counter()
        with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - began
        if status:
            sys.exit(f"failed: {command}")
        last = output.strip().rpartition("\n")[2]
        found = json.loads(last) if last.startswith("{") else {}
        return found | {"wall": wall, "busy": (usage.ru_utime + usage.ru_stime) / wall, "gb": usage.ru_maxrss / 1e6}

    def ours(self, name, *arguments):
        """With an empty cache the first time that a name is run, and a full one after that."""
        return self.run(sys.executable, HERE / "workloads.py", name, *arguments, cache=name)

    def theirs(self, name, *arguments):
        return self.run("Rscript", HERE / "answers.R", self.peers, name, *arguments)

    def cjs_file(self, *design):
        path = self.scratch / f"cjs{design}.csv"
        self.run(
            sys.executable,
            "-c",
            f"import runpy; runpy.run_path({str(HERE / 'workloads.py')!r})['write_cjs']({str(path)!r}, *{design})",
        )
        return path

    def sweep(self):
        tmb = self.theirs("sweep", self.reference / "data" / "bear.txt")
        cold, cached = self.ours("sweep", self.reference), self.ours("sweep", self.reference)
        agree("the last of the bear models", cold["last_n2ll"], tmb["last_n2ll"], 0.001)
        show("108 bear models, warm", cold["warm"], cold, tmb["fit"], tmb, target=1.5)
        show("  first call, empty cache", cold["first"], cold, tmb["fit"] + tmb["compile"], tmb, target=2.5)
        show("  first call, full cache", cached["first"], cached)

    def batch(self):
        tmb = self.theirs("batch")
        (self.scratch / "batch.json").write_text(json.dumps(tmb), encoding="utf-8")
        ours = self.ours("batch", self.scratch / "batch.json")
        agree("200 of TMB's own replicates", ours["n2ll"], tmb["n2ll"], 0.001)
        show(
            f"10,000 Brownie fits, warm ({ours['converged']:.2%} converge)",
            ours["warm"],
            ours,
            tmb["fit"],
            tmb,
            target=15,
        )
        show("  first call, empty cache", ours["first"], ours, tmb["fit"] + tmb["compile"], tmb)

    def large(self):
        path = self.cjs_file(100_000, 15, 0.5)
        tmb, ours = self.theirs("large", path), self.ours("large", path)
        agree("100,000 animals", ours["n2ll"], tmb["n2ll"], 0.01)
        show("100,000 animals with a covariate, warm", ours["warm"], ours, tmb["fit"], tmb, target=3)
        show("  first call, empty cache", ours["first"], ours, tmb["fit"] + tmb["compile"], tmb)
        million = self.ours("large", self.cjs_file(1_000_000, 15, 0.5))
        show(f"1,000,000 animals, warm ({million['warm'] / ours['warm']:.1f} times as long)", million["warm"], million)

    def merged(self):
        for animals in (100_000, 1_000_000):
            ours = self.ours("merged", self.cjs_file(animals, 15))
            show(f"{animals:,} animals, no covariate: fitting", ours["warm"], ours)
            show("  with building the model and merging", ours["whole"], ours)

    def bayes(self):
        path = self.cjs_file(2000, 20, 0.0, 0.4)
        jags, ours = self.theirs("bayes", path), self.ours("bayes", path)
        agree("posterior means of yearly survival", ours["survival"], jags["survival"], 0.005)
        seconds, theirs = 1000 * ours["first"] / ours["least_ess"], 1000 * jags["fit"] / jags["least_ess"]
        show("Random years, 1,000 effective draws, empty cache", seconds, ours, theirs, jags, target=5)
        print(
            f"  least ESS {ours['least_ess']:.0f} in {ours['first']:.1f} s; JAGS {jags['least_ess']:.0f} "
            f"in {jags['fit']:.1f} s"
        )

    def command(self):
        dippers = [self.reference / "data" / "dipper.inp", "Phi~time", "--groups", "sex=Male,Female"]
        commands = [
            ["-m", "jaxtag", "fit", "cjs", *dippers],
            ["-c", "import jax, pandas, formulaic"],
            ["-m", "jaxtag", "--help"],
        ]
        runs = [[self.run(sys.executable, *command, cache="command") for command in commands] for _ in range(6)]
        fit, imports, helping = (
            statistics.median(run["wall"] for run in column[1:]) for column in zip(*runs, strict=True)
        )
        show("jaxtag fit on the dippers, against the imports", fit, runs[-1][0], imports, runs[-1][1], target=0.5)
        show("  first run, empty cache", runs[0][0]["wall"], runs[0][0])
        show("jaxtag --help", helping, runs[-1][2])

    def barker(self):
        ours = self.ours("barker")
        show(f"Barker, all by time (k {ours['k']}, converged {ours['converged']}), warm", ours["warm"], ours)
        show("  first call, empty cache", ours["first"], ours)
        show(f"  bootstrap of 500 (p {ours['p_value']:.2f})", ours["bootstrap"], ours)


def agree(what, ours, theirs, tolerance):
    gap = np.max(np.abs(np.subtract(ours, theirs)))
    print(f"answers for {what} differ by at most {gap:.1e}")
    if not gap <= tolerance:
        sys.exit(f"the answers disagree by more than {tolerance}")


def show(what, seconds, process, peer_seconds=None, peer=None, target=None):
    line = f"{what:<54}{seconds:9.3f} s {process['gb']:5.2f} GB {process['busy']:4.1f} cores"
    if peer is not None:
        ratio = peer_seconds / seconds
        line += f" |{peer_seconds:8.2f} s {peer['gb']:5.2f} GB {peer['busy']:4.1f} cores | ratio {ratio:5.2f}"
        line += "" if target is None else f" (target {target}: {'met' if ratio >= target else 'MISSED'})"
    print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reference", help="the folder with bear_sweep.csv and data/")
    parser.add_argument("peers", help="the folder with peers.R and the TMB templates")
    parser.add_argument("--cores", type=int, help="use only this many")
    parser.add_argument("--only", default="sweep,batch,large,merged,bayes,command,barker")
    options = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.cores])
    print(
        f"Python {sys.version.split()[0]}, {len(os.sched_getaffinity(0))} cores available. jaxtag | peer "
        "| peer's time over jaxtag's."
    )
    print("Memory is the peak, and cores the mean number busy, over each side's whole process.")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only.split(","):
            getattr(Bench(options.reference, options.peers, scratch), name)()
