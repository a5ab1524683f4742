# With an autoregressive coefficient of 0.9, lagged levels are weak instruments for differences.
# Level moments, Ahn and Schmidt's moments and long differences each cut the error.
simulation:
  draws: 500
  sizes: 500                      # entities
  periods: 6
  constants: {rho: 0.9}
  shocks:
    effect: {distribution: normal, per: entity}
    e: normal
  variables:
    y: rho * lag(y, 1) + effect + e
  truth: {"lag(y,1)": rho}
model: {template: arellano_bond, dependent: y, regressors: [lag(y, 1)]}
models:
  difference: {}
  system: {model: {levels: true}}
  ahn_schmidt: {model: {nonlinear_moments: true}}
  long_difference: {model: {transform: long_difference}}
