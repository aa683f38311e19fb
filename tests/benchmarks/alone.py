"""Times jaxtag on simulated data, with no other program, and beside another checkout of it if one is given.

    python tests/benchmarks/alone.py [--earlier CHECKOUT] [--only batch,large] [--repeats 1]

Each piece of work runs in a new process with no cache. Run it on an idle machine.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from workloads import SMALL_MODELS, write_cjs

HERE = Path(__file__).resolve().parent
# The arguments of workloads.py. A tuple is the design of a file of live histories.
WORK = {
    **{name: ["first_answer", name] for name in SMALL_MODELS},
    "batch": ["batch"],
    "large": ["large", (100_000, 15, 0.5)],
    "animal": ["animal", (20_000, 12, 0.5, 0.0, 0.8)],
    "years": ["bayes", (2000, 20, 0.0, 0.4)],
    "popan": ["unmarked", "POPAN", "", "120000"],
    "robust": ["unmarked", "RobustDesign", "mass", "10000"],
    "barker": ["barker"],
}


def run(checkout, arguments, scratch):
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAXTAG_CACHE": ""}
    command = [sys.executable, HERE / "workloads.py", *arguments]
    output = subprocess.run(command, env=environment, cwd=scratch, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def as_argument(each, scratch):
    if not isinstance(each, tuple):
        return each
    write_cjs(path := Path(scratch, "histories.csv"), *each)
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--earlier", type=Path)
    parser.add_argument("--only", default=",".join(WORK))
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    checkouts = [HERE.parents[1], *([options.earlier.resolve()] if options.earlier else [])]
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.only.split(","):
            arguments = [as_argument(each, scratch) for each in WORK[name]]
            rounds = [[run(each, arguments, scratch) for each in checkouts] for _ in range(options.repeats)]
            for measure in ("first", "warm", "bootstrap"):
                now, *before = (
                    statistics.median(each.get(measure, 0) for each in own) for own in zip(*rounds, strict=True)
                )
                if now > 0:
                    beside = "".join(f"  against {each:7.3f} s, ratio {now / each:.2f}" for each in before)
                    print(f"{name:8} {measure:9} {now:7.3f} s{beside}", flush=True)


if __name__ == "__main__":
    main()
