# The method of moments: a Student t fitted to weekly stock returns. Data: NYSE Composite.
data:
  path: ../sample_data/nyse_weekly.csv
  derive: {r: 100 * diff(log(close))}
model:
  template: custom
  parameters:
    mean: 0
    scale: {start: 1.5, lower: 0}
    df: {start: 8, lower: 4.01}   # the fourth moment needs more than four
  let: {e: r - mean}
  moments:                        # each has mean zero
    - e
    - e^2 - scale^2 * df / (df - 2)
    - e^4 - 3 * scale^4 * df^2 / ((df - 2) * (df - 4))
covariance: hac
