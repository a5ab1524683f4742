import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmm_cli.core.errors import SpecError
from tests.support import run, standard_errors

MODEL = {"template": "ols", "dependent": "y", "regressors": ["x"]}
KEYS = {"entity": "id", "time": "t"}


def panel():
    """30 entities in 10 groups over 25 periods, with common shocks, gaps and shuffled rows."""
    rng = np.random.default_rng(3)
    entity, time = np.divmod(rng.permutation(750)[:600], 25)
    x, u = rng.standard_normal((2, 600)) + rng.standard_normal((2, 25))[:, time]
    return {"id": entity, "t": time + (time > 11) - 5, "group": entity // 3, "x": x, "y": x + u}


def errors(columns, pairs):
    x = np.column_stack([np.ones(600), columns["x"]])
    lever = np.linalg.pinv(x)
    scores = lever * (columns["y"] - x @ lever @ columns["y"])
    return np.sqrt(np.diag(scores @ pairs @ scores.T))


@pytest.mark.parametrize("cluster", [None, "id", "group"])
def test_rows_pair_by_the_kernel_or_wholly_within_a_cluster(cluster):
    c = panel()
    pairs = np.maximum(1 - np.abs(c["t"] - c["t"][:, None]) / 4, 0)
    if cluster:
        pairs[c[cluster] == c[cluster][:, None]] = 1
    covariance = {"type": "driscoll_kraay", "lags": 3, "cluster": cluster, "small_sample": True}
    result = run({"data": KEYS, "model": MODEL, "covariance": covariance}, c)
    count = 10 if cluster == "group" else 25
    factor = count / (count - 1) * 599 / 598
    assert_allclose(standard_errors(result), errors(c, pairs) * factor**0.5)


@pytest.mark.parametrize("keys", [{}, {"prewhiten": True}, {"bandwidth": "newey_west"}])
def test_one_entity_gives_hac(keys):
    c = {name: values[panel()["id"] == 0] for name, values in panel().items()}
    hac, summed = (
        run({"data": KEYS, "model": MODEL, "covariance": {"type": kind, **keys}}, c)
        for kind in ("hac", "driscoll_kraay")
    )
    assert_allclose(standard_errors(summed), standard_errors(hac))


def test_it_needs_periods():
    with pytest.raises(SpecError, match=r"data\.time"):
        run({"model": MODEL, "covariance": "driscoll_kraay"}, panel())
