"""Running one algorithm on many problems side by side.

The algorithms are written once, on arrays whose last axis holds the *lanes*: a scalar has shape
`(lanes,)`, a vector `(n, lanes)` and a matrix `(n, n, lanes)`. Scalars then broadcast against
vectors as they do for one problem, and every innermost loop is a SIMD loop over problems. A single
problem is one lane. `ops` has the arithmetic and control flow, `stacks` collects the members of a
batch, `schedule` feeds them through the lanes, and `strategy` suits all that to the hardware.
"""
