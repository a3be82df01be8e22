"""Solve every family of the draw with default options, and name each one that has lost problems.

It exits with an error if a loss is larger than chance explains, or if a success is false.
"""

import argparse
import json
import math
import sys
import zlib
from pathlib import Path

import jax
import numpy as np

import jaxncp

from ..kernels import make_room
from ..report import print_table
from .families import COUNT, families

RECORD = Path(__file__).with_name("solved.json")


def chance(recorded: int) -> float:
    """The loss that other rounding can cause. It is none in a family that was solved whole."""
    return 2 * math.sqrt(recorded * (1 - recorded / COUNT))


def main() -> int:
    """Print the families that differ from the record."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.record", description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="families with this in the name")
    parser.add_argument("--write", action="store_true", help="raise the record to what is solved")
    parser.add_argument("--schedule", choices=("cpu", "gpu"), help="default: that of the device")
    options = parser.parse_args()
    schedule = options.schedule or jax.default_backend()
    record = json.loads(RECORD.read_text())
    rows, totals, failed = [], np.zeros(3, int), False
    for dtype in ("float32", "float64"):
        for family, attempt in families():
            if options.only not in (name := f"{family}, {dtype}"):
                continue
            make_room()
            with jax.enable_x64(dtype == "float64"), jaxncp.compile_for(schedule):
                claimed, right = attempt(np.random.default_rng(zlib.crc32(family.encode())), dtype)
            solved, false = int(np.sum(claimed & right)), int(np.sum(claimed & ~right))
            before = record.get(name, 0)
            lost = before - solved > chance(before)
            if solved != before or false:
                rows.append([name, before, solved, false, "**lost**" * lost])
            failed |= lost or false > 0
            totals += COUNT, before, solved
            record[name] = max(before, solved)
    note = "Of {:,} problems, the record has {:,} solved, and this run {:,}.".format(*totals)
    header = [f"family of {COUNT}", "recorded", "solved", "false successes", "beyond chance"]
    print_table("Differences from the record", header, rows, note)
    if options.write:
        RECORD.write_text(json.dumps(record, indent=0) + "\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
