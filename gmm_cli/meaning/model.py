"""What a check of meaning may look at."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gmm_cli.assembly.problem import Problem
from gmm_cli.assembly.roles import Roles
from gmm_cli.core.errors import Key
from gmm_cli.covariance.section import CovarianceSpec
from gmm_cli.data.sample.dataset import Dataset


class Model(NamedTuple):
    data: Dataset
    problem: Problem
    covariance: CovarianceSpec
    hash_comments: Mapping[Key, str]
    """The word after a spaced ##, by the place of the term before it."""

    @property
    def equations(self) -> Sequence[Roles]:
        return self.problem.roles
