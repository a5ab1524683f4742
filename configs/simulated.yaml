# The real interest rate as a persistent part plus noise, fitted in two ways from one simulator.
# Data: US quarterly series from FRED and the Bureau of Labor Statistics.
data: {path: ../sample_data/macro.csv, time: quarter}
model:
  template: simulated
  parameters:
    mean: 1
    rho: {start: 0.8, lower: -0.99, upper: 0.99}
    s_trend: {start: 1, lower: 0}
    s_noise: {start: 1, lower: 0}
  shocks: {e: normal, v: normal}  # drawn once, and then held fixed
  variables:
    trend: rho * lag(trend, 1) + s_trend * e   # latent: no column has this name
    realint: mean + trend + s_noise * v
  draws: 20
covariance: {lags: 4}
optimizer: {starts: 2}            # each start costs many simulations; the default is 8
models:
  simulated_moments:
    model:
      moments: [realint, realint^2, realint * lag(realint, 1), realint * lag(realint, 2), realint * lag(realint, 3)]
  indirect_inference:
    model:
      auxiliary: {dependent: realint, regressors: [lag(realint, 1..3)]}
