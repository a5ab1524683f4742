# Estimators that are less biased than two-step GMM when instruments are many.
extends: iv.yaml
model:
  instruments: ["poly(motheduc, fatheduc, huseduc, 2)"]   # nine terms
tests: null
derived: null
models:
  two_step: {}
  cue: {weighting: cue}
  liml: {weighting: {scheme: liml, many_instruments: true}, covariance: iid}
  fuller: {weighting: fuller}
  jackknife: {weighting: jackknife}
  jive: {weighting: {scheme: jackknife, variant: jive1}}
  el: {weighting: el}             # empirical likelihood
  et: {weighting: et}             # exponential tilting
