"""Every model and family, by name."""

from . import acids, chemistry, circuits, demand, finance, industry, mechanics

_name = lambda thing: thing.__name__.rpartition(".")[2]

MODELS = {
    f"{_name(field)}/{_name(build)}": build
    for field in (circuits, chemistry, industry, mechanics, finance)
    for build in field.MODELS
}
"""Each is called without arguments, and returns a `Model`."""

FAMILIES = {
    f"{_name(group)}/{name}": draw
    for group in (demand, acids)
    for name, draw in group.FAMILIES.items()
}
"""Each is called with a count and a seed, and returns a `Family`."""

TARGETS = {_name(group): group.TARGET for group in (demand, acids)}
"""The fraction to solve in each group of families."""


def full_name(name: str) -> str:
    """The name with its field or group, which the caller may leave out."""
    for full in (*MODELS, *FAMILIES):
        if name in (full, full.partition("/")[2]):
            return full
    raise KeyError(f"No model or family is called {name!r}.")
