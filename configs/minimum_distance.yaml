# Stochastic volatility, fitted to seven moments of weekly stock returns. Pass --allow-python.
# Targets: from the NYSE Composite, 1966-2006, in percent.
model:
  template: minimum_distance
  targets: ../sample_data/nyse_moments.csv
  targets_covariance: ../sample_data/nyse_moments_covariance.csv  # without it: worst-case errors
  python: volatility.py:moments
  parameters:                                   # of log volatility
    mean: 0.5
    sigma: {start: 0.3, lower: 0, upper: 2}
    rho: {start: 0.9, lower: 0, upper: 0.999}
derived:
  half_life: log(0.5) / log(rho)                # in weeks
