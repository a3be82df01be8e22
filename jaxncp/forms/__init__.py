"""The ways to state a problem. Each states it as a flat one, and names the parts of the answer."""
