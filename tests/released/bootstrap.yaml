# Percentile-t intervals and bootstrap p-values for J and Wald, with recentred moments.
extends: iv.yaml
covariance: {form: misspecification}   # holds even if the instruments disagree
bootstrap: {draws: 999, seed: 1}
sensitivity: true                      # how each estimate rests on each moment
