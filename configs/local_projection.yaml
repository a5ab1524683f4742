# The multiplier of federal spending at each horizon, by IV local projections (Ramey and Zubairy
# 2018). The instrument is this quarter's change in spending, given the past. Data: FRED.
vars: {h: 4}
sweep: {vars.h: 2..12 by 2}
data:
  path: ../sample_data/spending.csv
  time: quarter
  derive:                                   # as shares of last quarter's GDP
    growth: diff(realgdp) / lag(realgdp)
    shock: diff(realgovt) / lag(realgdp)
    output: (moving_sum(realgdp, 0, $h) - ($h + 1) * lag(realgdp)) / lag(realgdp)
    spending: (moving_sum(realgovt, 0, $h) - ($h + 1) * lag(realgovt)) / lag(realgdp)
model:
  template: iv
  dependent: output
  exogenous: [lag(growth, 1..2), lag(shock, 1..2)]
  endogenous: [spending]
  instruments: [shock]
covariance: {type: hac, lags: $h + 1}       # the sums overlap
output: {hide: [const, lag*]}
