"""Published models of economic equilibrium."""

import jax
import jax.numpy as jnp
import numpy as np

from .example import MCPLIB, Model, like, make_model, matvec

# fmt: off
_NASH_SOLUTION = (
    7.441546697, 4.097810447, 2.590643747, 0.9353857681, 17.94895234, 4.097810447, 1.304725758,
    5.590082544, 3.222179454, 1.677094317,
)
# fmt: on

# The net output of the 14 goods, a row for each activity.
_HANSMCP_ACTIVITIES = np.array(
    [
        [5, -0.9, -0.2, -1, 0, 0, 0.4, -0.2, -1, -0.5, 0, -0.5, -0.4, 0],
        [-3.5, 5, -0.5, -2, 0, 0, 1.3, -0.4, -0.1, -0.4, 0, -1.5, -0.2, 0],
        [-0.1, -0.1, 2, -2, 0, 0, 1.2, -0.2, -0.1, -0.3, 0, -1.5, -0.2, 0],
        [0, 0, -0.1, 2, 0, 0.32, 0, -0.1, -1, -0.3, -0.4, -0.1, -0.02, 0],
        [-0.7, -0.8, -0.1, -2, 4, 0, 0, 0, 0, 0, 0, -0.1, -0.4, 0],
        [0, 0, -0.8, -0.4, 0, 0.8, 1.1, -1, 0, -3, 0, -1.5, -0.3, 0],
        [0, 0, -0.4, -1.8, 0, 0, 6, -2, -0.2, -0.2, 0, -2.5, -0.1, 0],
        [0, 0, -0.1, -1.6, 0, 0, 1.8, 2, -1, -0.2, 0, -2.5, -0.1, 0],
        [0, 0, -0.1, -0.8, 0, 0, 1.2, -0.5, 2, -0.5, 0, -1.5, -0.4, 0],
        [0, 0, -0.1, -0.2, 0, 0, 0.4, -0.2, -0.2, 1, 0, -0.5, -0.4, 0],
        [0, 0, 0, 0, 0, 0, 0.9, 0, 0, 0, 0, -1, 0, 0],
        [0, 0, 0, 0, 0, 0.36, 0, 0, 0, 0, -0.4, 0, 0, 0],
        [1, 0, 0, -0.4, 0, 0, 0, 0, 0, 0, 0, -0.2, -0.04, -0.5],
        [0, 1, 0, -0.2, 0, 0, 0, 0, 0, 0, 0, -0.1, -0.02, -0.4],
        [0, 0, 1, -0.2, 0, 0, 0, 0, 0, 0, 0, -0.1, -0.02, -0.8],
        [0, 0, 0, -0.4, 0, 0, 1, 0, 0, 0, 0, -0.2, -0.04, -1.2],
        [0, 0, 0, -0.4, 0, 0, 0, 1, 0, 0, 0, -0.2, -0.04, -0.6],
        [0, 0, 0, -0.4, 0, 0, 0, 0, 1, 0, 0, -0.2, -0.04, -0.7],
        [0, 0, 0, -0.4, 0, 0, 0, 0, 0, 1, 0, -0.2, -0.04, -0.4],
        [-1, 0, 0, -0.2, 0, 0, 0, 0, 0, 0, 0, -0.2, -0.04, 0.5],
        [0, -1, 0, -0.2, 0, 0, 0, 0, 0, 0, 0, -0.1, -0.02, 0.4],
        [0, 0, -1, -0.2, 0, 0, 0, 0, 0, 0, 0, -0.1, -0.02, 0.8],
        [0, 0, 0, -0.4, 0, 0, -1, 0, 0, 0, 0, -0.2, -0.04, 1.2],
        [0, 0, 0, -0.4, 0, 0, 0, -1, 0, 0, 0, -0.2, -0.04, 0.6],
        [0, 0, 0, -0.4, 0, 0, 0, 0, -1, 0, 0, -0.2, -0.04, 0.7],
        [0, 0, 0, -0.4, 0, 0, 0, 0, 0, -1, 0, -0.2, -0.04, 0.4],
    ]
)
# The reference demand of the four households for the first seven goods; nobody wants the others.
_HANSMCP_DEMAND = np.array(
    [
        [0.1, 0.2, 0.3, 0.1],
        [0.2, 0.2, 0.2, 0.2],
        [0.1, 0.1, 0.3, 0.1],
        [0.1, 0.1, 0.1, 0.1],
        [0.1, 0.1, 0.1, 0.1],
        [0.3, 0.1, 0, 0.1],
        [0.1, 0.2, 0, 0.3],
    ]
)
# fmt: off
_HANSMCP_SOLUTION = (
    1, 0.9386857743, 1.5359048, 1.149649992, 1.059664194, 1.004909024, 1.108723578, 1.578762036,
    1.452054431, 1.280152523, 0.904418122, 0.9978512202, 0.5875814317, 1.493047563, 0.4792337241, 0,
    0, 5.197140287, 0.4041379955, 0, 0, 0, 3.050034978, 2.118479723, 3.689449852, 2.802859713, 0,
    4.404409209, 2.364643753, 0, 2.564274207, 0, 1.205296714, 0, 0, 0, 4.728468246, 0, 0, 0,
    5.154938764, 2.827534835, 0.5875814317, 8.559967508,
)
# fmt: on


def nash() -> Model:
    """Harker's Cournot market of ten firms, n = 10. F is undefined for negative outputs.

    With `Q = Σx` and price `p = (5000/Q)^(1/1.2)`, `F = c + (10x)^(1/β) − p + x p/(1.2 Q)`.
    """
    cost = (5, 3, 8, 5, 1, 3, 7, 4, 6, 3)
    beta = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])
    elasticity = 1.2

    def F(x: jax.Array) -> jax.Array:
        supply = jnp.sum(x)
        price = (5000 / supply) ** (1 / elasticity)
        marginal_cost = like(x, cost) + (10 * x) ** like(x, 1 / beta)
        return marginal_cost - price + x * price / (elasticity * supply)

    return make_model(
        "nash",
        F,
        starts=[
            [1.0] * 10,
            [10.0] * 10,
            [1, 1.2, 1.4, 1.6, 1.8, 2.1, 2.3, 2.5, 2.7, 2.9],
            [7.0, 4, 3, 1, 18, 4, 1, 6, 3, 2],
        ],
        solutions=[_NASH_SOLUTION],
        source=f"Harker (1988); {MCPLIB}",
    )


def hansmcp() -> Model:
    """Hansen's Walrasian economy, n = 44: 14 prices, 26 activity levels and four incomes.

    Markets clear, no activity makes a profit, and incomes are the value of endowments. Every
    elasticity of substitution is 1, so a household spends a fixed share of its income on each
    good. The first price is fixed at 1.
    """
    activities, goods = _HANSMCP_ACTIVITIES.shape
    wanted, households = _HANSMCP_DEMAND.shape
    shares = _HANSMCP_DEMAND / _HANSMCP_DEMAND.sum(axis=0)
    endowments = np.zeros((goods, households))
    endowments[10:13] = [[2, 0.4, 0, 0.8], [3, 2, 0, 7.5], [0.6, 0.8, 1, 0.6]]

    def F(x: jax.Array) -> jax.Array:
        prices, levels, incomes = jnp.split(x, [goods, goods + activities])
        supply = matvec(_HANSMCP_ACTIVITIES.T, levels) + like(x, endowments.sum(axis=1))
        # Only wanted goods divide by their price: the others may be free.
        demand = jnp.pad(matvec(shares, incomes) / prices[:wanted], (0, goods - wanted))
        losses = -matvec(_HANSMCP_ACTIVITIES, prices)
        return jnp.concatenate([supply - demand, losses, incomes - matvec(endowments.T, prices)])

    n = goods + activities + households
    lower, upper = np.zeros(n), np.full(n, np.inf)
    lower[:wanted] = 1e-5
    lower[0] = upper[0] = 1
    return make_model(
        "hansmcp",
        F,
        starts=[np.ones(n)],
        solutions=[_HANSMCP_SOLUTION],
        lower=lower,
        upper=upper,
        source=f"Scarf and Hansen (1973); {MCPLIB}",
    )


def mathiesen() -> Model:
    """Mathiesen's Walrasian economy, n = 4: one activity level and three prices.

    The second price is fixed at 1. Substituting the consumer's Cobb–Douglas demand is our
    reformulation, and the start is ours.
    """

    def F(x: jax.Array) -> jax.Array:
        y, p1, p2, p3 = x
        income = 5 * p2 + 3 * p3
        return jnp.stack([p2 + p3 - p1, y - 0.9 * income / p1, 5 - y - 0.1 * income / p2, 3 - y])

    return make_model(
        "mathiesen",
        F,
        starts=[[1, 1, 1, 1]],
        solutions=[[3, 6, 1, 5]],
        lower=[0, 0, 1, 0],
        upper=[np.inf, np.inf, 1, np.inf],
        source="Mathiesen (1987)",
    )


def transmcp() -> Model:
    """Dantzig's transport problem with elastic demand, n = 11.

    The unknowns are the shipments from two plants to three markets, the prices at the plants and
    the prices at the markets: quantities in the hundreds beside prices near 0.1. This is the
    source's counterfactual case, in which one route costs half as much.
    """
    capacity = (350, 600)
    cost = ((0.225, 0.0765, 0.162), (0.225, 0.162, 0.126))
    reference_demand = (325, 300, 275)
    reference_price = (0.225, 0.153, 0.126)
    elasticity = (1.5, 1.2, 2)

    def F(x: jax.Array) -> jax.Array:
        shipments, at_plant, at_market = x[:6].reshape(2, 3), x[6:8], x[8:]
        losses = at_plant[:, None] + like(x, cost) - at_market
        spare = like(x, capacity) - shipments.sum(axis=1)
        cheapness = like(x, reference_price) / at_market
        demand = like(x, reference_demand) * cheapness ** like(x, elasticity)
        return jnp.concatenate([losses.ravel(), spare, shipments.sum(axis=0) - demand])

    return make_model(
        "transmcp",
        F,
        starts=[[0] * 6 + [1] * 5],
        solutions=[[0, 350, 0, 325, 0, 275, 0.0580558052, 0, 0.225, 0.1345558052, 0.126]],
        source="Dantzig (1963); the GAMS model library",
    )
