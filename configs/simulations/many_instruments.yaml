# Thirty instruments, of which one is relevant. Two-step GMM is biased towards least squares;
# LIML, the jackknife and the CUE hardly are.
simulation:
  draws: 1000
  sizes: 400
  shocks: {z1..z30: normal, u: normal, v: normal}
  variables:
    x: 0.35 * z1 + 0.6 * u + 0.8 * v
    y: x + u
  truth: {x: 1}
model:
  template: iv
  dependent: y
  endogenous: [x]
  instruments:
    [z1, z2, z3, z4, z5, z6, z7, z8, z9, z10, z11, z12, z13, z14, z15, z16, z17, z18, z19, z20,
     z21, z22, z23, z24, z25, z26, z27, z28, z29, z30]
models:
  two_step: {}
  liml: {weighting: {scheme: liml, many_instruments: true}, covariance: iid}
  jackknife: {weighting: jackknife}
  cue: {weighting: cue}
  cue_many_moments: {weighting: cue, covariance: {form: many_moments}}
