"""Counting what one step of a compiled program launches, from the text of its HLO."""

import re
from collections import Counter

_LAUNCHES = ("fusion", "custom-call", "copy", "transpose", "sort", "dot", "scatter", "gather")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)
_CALLED = re.compile(r"(?:body|condition|to_apply|calls|_computation)=%([\w.-]+)")
_BRANCHES = re.compile(r"branch_computations=\{(.*?)\}")

STEP_SCOPE = "jaxncp_step"


def one_step(text: str) -> tuple[int, int]:
    """The kernels and the round trips to the host in a Newton step that takes its first trial.

    An inner loop counts with one turn. Of a branch that may be skipped, only the decision counts,
    except for the branch that moves x.
    """
    computations = {
        match[1]: _INSTRUCTION.findall(block)
        for block in text.split("\n\n")
        if (match := re.search(r"^(?:ENTRY )?%([\w.-]+) \(.*\{$", block, re.MULTILINE))
    }

    def cost(name: str, moving: bool) -> Counter[str]:
        found: Counter[str] = Counter()
        for kind, rest in computations[name]:
            if kind == "while":
                found["trips"] += 0 if "known_trip_count" in rest else 2
                found += sum((cost(part, moving) for part in _CALLED.findall(rest)), Counter())
            elif kind == "conditional":
                names = re.findall(r"%([\w.-]+)", "".join(_BRANCHES.findall(rest)))
                names += _CALLED.findall(rest)
                is_move = not moving and re.search(rf'{STEP_SCOPE}/cond"', rest)
                branches = [cost(branch, True) for branch in names]
                found += (max if is_move else min)(branches, key=Counter.total) + Counter(trips=1)
            elif kind == "call":
                found += cost(_CALLED.findall(rest)[0], moving)
            else:
                found["kernels"] += kind in _LAUNCHES
        return found

    steps = (
        name
        for name, instructions in computations.items()
        if any(
            kind == "conditional" and f'{STEP_SCOPE}/cond"' in rest for kind, rest in instructions
        )
    )
    found = cost(next(steps), False)
    return found["kernels"], found["trips"] + 1  # the loop's own condition
