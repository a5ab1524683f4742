"""Writes python_values.json. Run it with linearmodels, statsmodels and ivmodels installed."""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from ivmodels import tests as weak
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE, IVLIML
from linearmodels.panel import PanelOLS
from linearmodels.system import SUR, IVSystemGMM

HERE = Path(__file__).parent
DATA = HERE.parents[1] / "sample_data"
card = pd.read_csv(DATA / "card.csv").assign(const=1.0, y=lambda d: np.log(d.wage))
mroz = pd.read_csv(DATA / "mroz.csv").assign(const=1.0)
cigar = pd.read_csv(DATA / "cigar.csv").assign(const=1.0)
controls = ["const", "black", "south", "smsa"]
roles = card.y, card[controls], card[["educ"]], card[["nearc2", "nearc4"]]


def table(fit):
    errors = fit.std_errors if hasattr(fit, "std_errors") else fit.bse
    return {"estimates": list(fit.params), "errors": list(errors)}


def with_j(fit):
    return table(fit) | {"j": fit.j_stat.stat}


TO_THE_END = {
    "method": "Nelder-Mead",
    "options": {"xatol": 1e-10, "fatol": 1e-13, "maxfev": 10**5, "maxiter": 10**5},
}
by_age = {"clusters": card.age}
values = {
    "2sls_iid": table(IV2SLS(*roles).fit(cov_type="unadjusted")),
    "2sls_weighted": table(IV2SLS(*roles, weights=card.weight).fit()),
    "two_step": with_j(IVGMM(*roles).fit()),
    "centred": with_j(IVGMM(*roles, center=True).fit(center=True)),
    "iterated": with_j(IVGMM(*roles).fit(iter_limit=200, tol=1e-20)),
    "cue": with_j(IVGMMCUE(*roles, center=False).fit(opt_options=TO_THE_END)),
    "clustered": with_j(
        IVGMM(*roles, weight_type="clustered", **by_age).fit(cov_type="clustered", **by_age)
    ),
    "liml": table(IVLIML(*roles).fit(cov_type="unadjusted")),
    "fuller": table(IVLIML(*roles, fuller=1).fit(cov_type="unadjusted")),
    "probit": table(
        sm.Probit(mroz.inlf, mroz[["const", "educ", "age"]]).fit(tol=1e-14, cov_type="HC0")
    ),
    "gls": table(sm.WLS(card.y, card[["const", "educ"]], 1 / card.age).fit(cov_type="HC0")),
}

states = cigar.set_index(["state", "year"])
within = PanelOLS(states.sales, states[["price", "ndi"]], entity_effects=True, time_effects=True)
values["two_way_effects"] = table(within.fit(cov_type="unadjusted"))
equations = {
    "a": {"dependent": cigar.sales, "exog": cigar[["const", "price"]]},
    "b": {"dependent": cigar.pimin, "exog": cigar[["const", "cpi", "ndi"]]},
}
values["sur"] = table(SUR(equations).fit(method="gls", cov_type="unadjusted"))
equations["a"] |= {
    "exog": cigar[["const"]],
    "endog": cigar[["price"]],
    "instruments": cigar[["cpi", "ndi"]],
}
values["system_gmm"] = with_j(IVSystemGMM(equations).fit())

first_stage = IV2SLS(
    card.y, card[controls], card[["educ", "exper"]], card[["nearc2", "nearc4", "age"]]
)
diagnostics = first_stage.fit(cov_type="unadjusted").first_stage.diagnostics
values["first_stage"] = diagnostics[["partial.rsquared", "shea.rsquared"]].to_dict("list")

arrays = {"Z": roles[3].to_numpy(), "X": roles[2].to_numpy(), "y": card.y.to_numpy()}
arrays["C"] = card[controls[1:]].to_numpy()
for name, test, inverse in [
    ("anderson_rubin", weak.anderson_rubin_test, weak.inverse_anderson_rubin_test),
    ("kleibergen", weak.lagrange_multiplier_test, weak.inverse_lagrange_multiplier_test),
    ("clr", weak.conditional_likelihood_ratio_test, weak.inverse_conditional_likelihood_ratio_test),
]:
    statistic, p_value = test(**arrays, beta=np.array([0.05]))
    found = inverse(**arrays, alpha=0.05)
    ends = found.boundaries if hasattr(found, "boundaries") else [found._boundary().ravel()]
    pieces = sorted(sorted(map(float, piece)) for piece in ends)
    values[name] = {"statistic": float(statistic), "p_value": float(p_value), "set": pieces}

values["versions"] = {name: version(name) for name in ("linearmodels", "statsmodels", "ivmodels")}
(HERE / "python_values.json").write_text(json.dumps(values, indent=1) + "\n")
