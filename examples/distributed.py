"""Share one batch between several machines. Start this on each, with its own rank:

python examples/distributed.py first-machine:8476 2 0 x.npy
python examples/distributed.py first-machine:8476 2 1 x.npy
"""

import argparse

import jax
import numpy as np

import jaxncp

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("coordinator", help="host:port, on the machine of rank 0")
parser.add_argument("processes", type=int)
parser.add_argument("rank", type=int)
parser.add_argument("output", help="the .npy file for the solutions")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    options.coordinator,
    options.processes,
    options.rank,
    coordinator_bind_address=options.coordinator,
)
mesh = jax.make_mesh((jax.device_count(),), ("batch",))

# Every process passes the same inputs, solves its share, and receives the whole result.
M, q = jaxncp.problems.definite(n=8, count=10_001, seed=0)
solution = jaxncp.batched(jaxncp.solve_lcp, mesh=mesh)(M, q)
print(f"rank {options.rank}: {solution.message}")
np.save(options.output, solution.x)
