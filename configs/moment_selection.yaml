# Which instruments to add to mother's schooling? Every combination of the sets is tried.
extends: iv.yaml
model: {instruments: [motheduc]}
tests: null
selection:
  sets:
    father: [fatheduc]
    husband: [huseduc]
    income: [nwifeinc]
  criterion: bic                  # or aic, hq, upward, downward
