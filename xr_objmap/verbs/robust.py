"""The most likely map under heavy-tailed noise."""

from ..problems import ObjmapError
from .problem import Problem
from .settled import Settled


def reweighted(problem: Problem, settled: Settled) -> tuple[Problem, Settled]:
    """The problem with the normal noise that gives the same map as its heavy-tailed noise."""
    raise ObjmapError("Only normal noise can be mapped.")
