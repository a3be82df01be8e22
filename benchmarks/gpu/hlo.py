"""Counting what a compiled program launches, from the text of its HLO."""

import re
from collections import Counter

_LAUNCHES = ("fusion", "custom-call", "copy", "transpose", "sort", "dot", "scatter", "gather")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)
_HEADING = re.compile(r"^(ENTRY )?%([\w.-]+) \(.*\{$", re.MULTILINE)


def whole_solve(text: str, turns: Counter[tuple[int, int]]) -> Counter[str]:
    """The `launches`, and the `waits` of the host for a decision, of a program that is `marked`.

    The host waits at each branch, and at each test of a loop whose length is not known beforehand.
    """
    computations = {
        "entry" if match[1] else match[2]: _INSTRUCTION.findall(block)
        for block in text.split("\n\n")
        if (match := _HEADING.search(block))
    }
    found: Counter[str] = Counter()

    def add(name: str, runs: int) -> None:
        for kind, rest in computations[name] if runs else ():
            called = lambda role, rest=rest: re.findall(rf"{role}=%([\w.-]+)", rest)
            site = int(["-1", *re.findall(r"site(\d+)", rest)][-1])
            if kind == "while" and (fixed := re.search(r'known_trip_count":\{"n":"(\d+)', rest)):
                add(*called("body"), runs * int(fixed[1]))
            elif kind == "while":
                found["waits"] += runs + turns[site, 1]
                add(*called("condition"), runs + turns[site, 1])
                add(*called("body"), turns[site, 1])
            elif kind == "conditional":
                found["waits"] += runs
                listed = "".join(re.findall(r"branch_computations=\{(.*?)\}", rest))
                branches = re.findall(r"%([\w.-]+)", listed)
                branches += called("false_computation") + called("true_computation")
                for k, branch in enumerate(branches):
                    add(branch, turns[site, k])
            elif kind == "call":
                add(*called("to_apply"), runs)
            else:
                found["launches"] += runs * (kind in _LAUNCHES)

    add("entry", 1)
    return found
