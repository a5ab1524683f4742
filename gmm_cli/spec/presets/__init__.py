"""`match`: the conventions under which another tool prints its default output.

A preset never changes the estimator: the spec's scheme and equations choose the command that is
imitated. docs/other-tools.md says what each preset was checked against.
"""

from gmm_cli.spec.presets import others, panels, stata

PRESETS = {
    "stata": stata.STATA,
    "ivreg2": stata.IVREG2,
    "reghdfe": stata.REGHDFE,
    "xtabond2": panels.XTABOND2,
    "xtabond": panels.XTABOND,
    "xtdpdsys": panels.XTDPDSYS,
    "r_gmm": others.R_GMM,
    "fixest": others.FIXEST,
    "plm": panels.PLM,
    "linearmodels": others.LINEARMODELS,
}
