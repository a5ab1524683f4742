"""One small, well-behaved model of each template, on seeded data."""

import numpy as np

from tests.panel_data import panel_spec, simulate_panel

INSTRUMENTS = ["z1", "z2", "z3"]
IV = {
    "template": "iv",
    "dependent": "y",
    "exogenous": ["w"],
    "endogenous": ["x"],
    "instruments": INSTRUMENTS,
}
INDEX = {"parameters": {"a": 0, "b": 0}, "let": {"index": "a + b * w"}}
MODELS = {
    "ols": {"template": "ols", "dependent": "y", "regressors": ["w", "z1"], "instruments": ["w^2"]},
    "iv": IV,
    "system": {
        "template": "system",
        "equations": {
            "one": {key: IV[key] for key in IV if key != "template"},
            "two": {"dependent": "x", "exogenous": ["z1", "z2"], "instruments": ["w^2"]},
        },
    },
    "euler": {
        "template": "euler",
        "consumption_growth": "growth",
        "returns": ["r1", "r2"],
        "instruments": ["lag(growth, 1)", "lag(r1, 1)"],
    },
    "nls": {"template": "nls", "dependent": "count", "function": "exp(index)", **INDEX},
    "mle": {"template": "mle", "loglik": "count * index - exp(index)", **INDEX},
    "custom": {
        "template": "custom",
        "equations": [{"residual": "count - exp(index)", "instruments": ["w", "z1", "z2"]}],
        **INDEX,
    },
}
TEMPLATES = [*MODELS, "arellano_bond"]


def rows(seed=0, n=400, strength=1.0):
    """Heteroskedastic rows in 40 groups, with a time index."""
    rng = np.random.default_rng(seed)
    w, z1, z2, z3, u, v, shock, e1, e2 = rng.standard_normal((9, n))
    x = strength * (0.7 * z1 + 0.5 * z2 + 0.3 * z3) + 0.3 * w + 0.6 * u + v
    growth = np.exp(0.02 + 0.03 * np.convolve(shock, 0.7 ** np.arange(40))[:n])
    return {
        "y": 1 + 0.5 * x - 0.3 * w + u * np.sqrt(0.5 + 0.5 * z1**2),
        **{"x": x, "w": w, "z1": z1, "z2": z2, "z3": z3, "growth": growth},
        "r1": growth**2 / 0.97 * (1 + 0.02 * e1),
        "r2": growth**2 / 0.97 * (1 + 0.05 * e2),
        "count": rng.poisson(np.exp(0.5 + 0.4 * w)).astype(float),
        "group": rng.integers(40, size=n).astype(float),
        "weight": rng.uniform(0.5, 2, n),
        "t": np.arange(n, dtype=float),
    }


def case(template, seed=0, scale=1, **keys):
    """A spec and its columns."""
    if template != "arellano_bond":
        return {"data": {"time": "t"}, "model": MODELS[template], **keys}, rows(seed, 400 * scale)
    columns = simulate_panel(seed, entities=160 * scale, periods=5, keep=0.95)
    return {**panel_spec(), **keys}, {**columns, "group": columns["id"] // 2}


def with_model(spec, **keys):
    return {**spec, "model": {**spec["model"], **keys}}


def matrices(columns):
    """y, X and Z of the iv model."""
    c, one = columns, np.ones(len(columns["y"]))
    return (
        c["y"],
        np.column_stack([one, c["w"], c["x"]]),
        np.column_stack([one, c["w"], *map(c.get, INSTRUMENTS)]),
    )
