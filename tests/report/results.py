"""Hand-made results with round numbers, so that a table's cells can be stated in a test."""

import math

HOSTILE = ["a_b & 5%", "<b>x</b>", "[red]", "=1+1", "a|b", "back\\slash $x^{2}$", "two\nlines"]


def estimate(value, std_error):
    ratio = value / std_error
    return {
        "estimate": value,
        "std_error": std_error,
        "statistic": ratio,
        "p_value": math.erfc(abs(ratio) / math.sqrt(2)),
        "ci_lower": value - 1.96 * std_error,
        "ci_upper": value + 1.96 * std_error,
    }


def statistic(label, value, df=None, p_value=None, **more):
    return {"label": label, "statistic": value, "df": df, "p_value": p_value, **more}


def result(output=None, **changes):
    moments = {"const": 0.1, "exper": -0.4, "exper^2": 0.3, "motheduc": -0.67, "fatheduc": 0.67}
    return {
        "schema_version": 1,
        "name": "wages",
        "method": "Two-step GMM",
        "dependent": "lwage",
        "sample": {
            "n_read": 753,
            "n_obs": 428,
            "n_groups": None,
            "n_clusters": None,
            "lost": [{"reason": "missing lwage", "rows": 325}],
        },
        "n_parameters": 4,
        "n_moments": 5,
        "parameters": {
            "const": estimate(0.0477, 0.4277),
            "exper": estimate(0.0451, 0.0154),
            "exper^2": estimate(-0.000931234567, 0.000426),
            "educ": estimate(0.0611, 0.0332),
        },
        "fixed": {},
        "derived": {"peak": estimate(24.23, 3.73)},
        "covariance": {"bandwidth": None, "matrix": []},
        "tests": {
            "j": statistic("Hansen J", 0.4435, 1, 0.5055),
            "effective_f": statistic("Effective F", 54.75, critical_value=23.1),
        },
        "first_stage": {"educ": {"partial_r2": 0.2076, "f": 55.4}},
        "moments": {
            name: {"mean": ratio / 50, "std_error": 0.02, "statistic": ratio}
            for name, ratio in moments.items()
        },
        "details": {},
        "convergence": {"converged": True, "iterations": 2, "objective": 0.001},
        "conventions": ["J is χ² with df ≥ 1, on L − k.", "S is not centred."],
        "warnings": [],
        "spec": {
            "model": {"template": "iv"},
            "covariance": {"type": "robust"},
            "output": output or {},
        },
        "provenance": {"data_sha256": "0" * 64, "versions": {"gmm": "1"}},
        **changes,
    }


def hostile(names=HOSTILE):
    """A result with awkward text wherever a user can put text."""
    return result(
        {"title": names[0], "notes": list(names), "stars": True},
        name=names[-1],
        dependent=names[0],
        parameters={name: estimate(-1.5, 0.5) for name in names},
        moments={name: {"mean": 1.0, "std_error": 1.0, "statistic": 1.0} for name in names},
        tests={name: statistic(name, None, reason=name) for name in names},
        warnings=[{"code": "odd", "message": name} for name in names],
    )


def with_everything_to_plot():
    grid = [i / 20 - 1 for i in range(41)]
    p_values = [1 - math.exp(-8 * x * x) for x in grid]
    bowl = [[1 + 30 * (x * x + y * y + x * y) for y in grid] for x in grid]
    names = ["educ", "exper"]
    split = statistic(
        "Anderson-Rubin",
        3.4,
        2,
        0.18,
        parameters=["educ"],
        set=[[None, -0.08], [0.08, None]],
        curve={"parameter": "educ", "grid": grid, "values": p_values},
    )
    region = [[math.exp((1 - value) / 2) for value in row] for row in bowl]
    joint = statistic(
        "Anderson-Rubin",
        None,
        parameters=names,
        region={"parameters": names, "grids": [grid, grid], "values": region},
        projections={name: [[-0.52, 0.52]] for name in names},
    )
    assets = {
        f"size{i}": {
            "mean_return": 0.01 * i + error,
            "predicted_return": 0.01 * i,
            "pricing_error": error,
            "std_error": 0.003,
        }
        for i, error in enumerate([0.002, -0.007, 0.001, 0.004], 1)
    }
    return result(
        tests={**result()["tests"], "educ_set": split, "joint": joint},
        profiles=[{"parameter": name, "grid": grid, "values": bowl[20]} for name in names],
        contour={"parameters": names, "grids": [grid, grid], "values": bowl},
        details={"pricing_errors": {"title": "Pricing errors", "rows": assets}},
        warnings=[{"code": "weak_instruments", "message": "The instruments may be weak."}],
    )
