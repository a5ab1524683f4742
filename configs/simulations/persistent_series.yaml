# The mean of a short, persistent series. HAC intervals are too short; cosines come near 95%.
simulation:
  draws: 10000
  sizes: 200
  shocks: {e: normal}
  variables: {y: "0.7 * lag(y, 1) + e"}
  truth: {const: 0}
model: {template: ols, dependent: y, regressors: []}
models:
  hac: {covariance: hac}
  ewc: {covariance: ewc}
