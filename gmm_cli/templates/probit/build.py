"""The `probit` template: the moments are the scores, and G is the observed Hessian."""

from functools import partial

from gmm_cli.assembly.index.problem import binary_problem
from gmm_cli.models.families import PROBIT

build = partial(binary_problem, PROBIT)
