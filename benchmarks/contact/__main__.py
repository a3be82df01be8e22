"""The exact cone on scenes and on single problems, with the law recomputed outside the solver.

A scene is an `.npz` file of consecutive steps, with `W`, `b`, `mu`, `mask` and `first`.
"""

import argparse
import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxncp
from jaxncp.problems.example import Floats

from ..report import figure, print_table
from ..residuals import natural_map
from ..timing import Runner, ahead_of_time, forget_compilations, race
from . import peers

ACCEPTED = {"float64": peers.ACCEPTED, "float32": 1e-3}


class Scene(NamedTuple):
    """Each field has the steps as its first axis."""

    W: Floats
    b: Floats
    mu: Floats
    mask: Floats
    first: Floats  # whether a step begins a run

    def errors(self, impulse: Any) -> Floats:
        """The norm of the natural map, over that of b or one."""
        law = natural_map(self.W, self.b, self.mu, impulse)
        norm = np.linalg.norm(np.where(np.repeat(self.mask, 3, axis=1), law, impulse), axis=1)
        return np.asarray(norm / np.maximum(np.linalg.norm(self.b, axis=1), 1))


def ours(W: Any, b: Any, mu: Any, mask: Any, guess: Any) -> tuple[jax.Array, jax.Array]:
    """The impulse and the solver's word, with default options."""
    step = jaxncp.solve_contact(W, b, mu, mask=mask, warm_start=guess)
    return step.impulse, step.success


def plain(*problem: Any) -> tuple[jax.Array, bool]:
    """The transcription, in the same form."""
    return peers.transcription(*problem), True


def under_vmap(W: Any, b: Any, mu: Any, mask: Any, first: Any) -> Any:
    """Cold, as a batch."""
    return jax.vmap(ours)(W, b, mu, mask, jnp.zeros_like(b))


def one_by_one(*scene: Any) -> Any:
    """Cold, with `lax.map`, which is the transcription's fastest way."""
    return jax.lax.map(lambda step: plain(*step, 0 * step[1]), scene[:4])


@functools.cache
def in_scan(solver: Callable[..., Any]) -> Callable[..., Any]:
    """Each step from the impulse of the one before."""

    def advance(guess: jax.Array, step: tuple) -> tuple[jax.Array, Any]:
        found = solver(*step[:4], jnp.where(step[4], 0, guess))
        return found[0], found

    return lambda *scene: jax.lax.scan(advance, 0 * scene[1][0], scene)[1]


def admm(scene: Scene, warm: bool) -> Runner:
    """Pinocchio, called from Python for each step."""
    solvers = list(map(peers.pinocchio_admm, *scene[:4]))

    def run() -> tuple[Floats, bool]:
        found = [0 * scene.b[0]]
        for solve, first in zip(solvers, scene.first, strict=True):
            found.append(solve(found[-1] * (warm and not first)))
        return np.array(found[1:]), True

    return Runner(run, 0.0)


def solved(scene: Scene, fn: Callable[..., Any], dtype: str = "float64") -> str:
    """The count, with any success that misses the benchmark's own threshold."""
    with jax.enable_x64(dtype == "float64"):
        data = [a.astype(dtype) for a in scene[:3]]
        impulse, success = map(np.asarray, ahead_of_time(fn, *data, *scene[3:]).call())
    right = scene.errors(impulse) <= ACCEPTED[dtype]
    loose = np.sum(success & ~right)
    return f"{np.sum(right & success)}" + f" (and {loose} too loosely)" * bool(loose)


def print_scenes(folder: Path, repeats: int) -> None:
    """What is solved, and µs a problem."""
    counts, times, gains = [], [], []
    for path in sorted(folder.glob("*.npz"), key=lambda path: path.stat().st_size):
        forget_compilations()  # or their kernels pass Linux's limit on the maps of a process
        with np.load(path) as file:
            scene = Scene(*(file[name] for name in Scene._fields))
        rougher = (solved(scene._replace(mu=k * scene.mu), under_vmap) for k in (2, 4))
        usual = solved(scene, under_vmap), solved(scene, in_scan(ours))
        counts.append(
            [path.stem, len(scene.b), *usual, solved(scene, under_vmap, "float32"), *rougher]
        )
        programs = under_vmap, one_by_one, None, in_scan(ours), in_scan(plain), None
        runners = [
            ahead_of_time(fn, *scene) if fn else admm(scene, warm=k > 2)
            for k, fn in enumerate(programs)
        ]
        runs = list(race(dict(enumerate(runners)), repeats).values())
        misses = [np.sum(~(scene.errors(run.output[0]) <= peers.ACCEPTED)) for run in runs]
        cells = [figure(1e6 * run.seconds / len(scene.b)) for run in runs]
        times.append(
            [
                path.stem,
                *(c + f" ({m} unsolved)" * bool(m) for c, m in zip(cells, misses, strict=True)),
            ]
        )
        gains.append([runs[k + 1].seconds / runs[k].seconds for k in (0, 3)])
    print_table("Solved", ["scene", "count", "cold", "warm", "float32", "2 μ", "4 μ"], counts)
    solvers = ["transcription", "Pinocchio"]
    print_table("µs a problem", ["scene", "cold: vmap", *solvers, "warm: scan", *solvers], times)
    for name, column, target in zip(("vmap", "scan"), np.transpose(gains), (1.5, 1), strict=True):
        mean = statistics.geometric_mean(column)
        print(
            f"{name} over the transcription: {mean:.2f} in geometric mean (target {target}), "
            f"least {min(column):.2f}"
        )


def print_files(folders: list[Path]) -> None:
    """The problems in space of each folder, whose W may be stored by sparse rows."""
    rows = []
    for folder in folders:
        outcomes = {}
        for path in sorted(folder.glob("*.npz")):
            file = dict(np.load(path))
            if file["dim"] != 3:
                continue
            b, mu = file["b"], file["mu"]
            if (W := file.get("W")) is None:
                parts = tuple(file[f"W_{part}"] for part in ("data", "indices", "indptr"))
                W = scipy.sparse.csr_array(parts, shape=(len(b), len(b))).toarray()
            step = jaxncp.solve_contact(W, b, mu)
            error = np.linalg.norm(natural_map(W, b, mu, step.impulse)) / max(np.linalg.norm(b), 1)
            outcomes[path.stem] = bool(step.success), error <= peers.ACCEPTED
        missed = [name for name, outcome in outcomes.items() if not all(outcome)]
        loose = list(outcomes.values()).count((True, False))
        rows.append(
            [folder.name, len(outcomes), len(outcomes) - len(missed), loose, " ".join(missed)]
        )
    print_table("Single problems", ["folder", "count", "solved", "too loosely", "not solved"], rows)


def main() -> None:
    """Run what folders were given for."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.contact", description=__doc__)
    add = parser.add_argument
    add("--scenes", type=Path, metavar="FOLDER", help="rollouts, to solve and to time")
    add("--files", type=Path, nargs="+", metavar="FOLDER", help=".npz files with W, b, mu and dim")
    add("--repeats", type=int, default=5, help="most turns of each solver (default: %(default)s)")
    options = parser.parse_args()
    if not (options.scenes or options.files):
        parser.error("give --scenes or --files")
    jax.config.update("jax_enable_x64", True)
    if options.scenes:
        print_scenes(options.scenes, options.repeats)
    if options.files:
        print_files(options.files)


if __name__ == "__main__":
    main()
