"""A time step with rigid contacts for the models of MuJoCo's MJX. It needs the extra `mjx`."""

from .stepping import step

__all__ = ["step"]
