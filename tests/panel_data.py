"""Seeded dynamic panels."""

import numpy as np


def simulate_panel(seed, entities=100, periods=6, rho=0.5, slope=0.3, keep=1.0):
    """y = rho lag(y) + slope x + effect + error, stationary; a share `keep` of rows is kept."""
    rng = np.random.default_rng(seed)
    effect = rng.standard_normal(entities)
    x = rng.standard_normal((periods + 60, entities))
    y = np.tile(effect / (1 - rho), (len(x), 1))
    for t in range(1, len(x)):
        y[t] = rho * y[t - 1] + slope * x[t] + effect + rng.standard_normal(entities)
    columns = {
        "id": np.repeat(np.arange(entities), periods).astype(float),
        "t": np.tile(np.arange(periods), entities).astype(float),
        "y": y[-periods:].T.ravel(),
        "x": x[-periods:].T.ravel(),
    }
    kept = rng.random(entities * periods) < keep
    return {name: values[kept] for name, values in columns.items()}


def panel_spec(weighting="two_step", covariance="robust", data=None, **model):
    return {
        "data": {"entity": "id", "time": "t", **(data or {})},
        "model": {
            "template": "arellano_bond",
            "dependent": "y",
            "regressors": ["lag(y, 1)", "x"],
            **model,
        },
        "weighting": weighting,
        "covariance": covariance,
    }
