# Employment in 140 UK firms: Arellano and Bond (1991), Table 4, column (b).
data:
  path: ../sample_data/empluk.csv
  entity: firm
  time: year
  derive: {n: log(emp), w: log(wage), k: log(capital), ys: log(output)}
model:
  template: arellano_bond
  dependent: n                    # instrumented by its own lags 2 and up
  regressors: [lag(n, 1..2), lag(w, 0..1), k, lag(ys, 0..1)]
  time_effects: true
covariance: {form: efficient}     # as published; the default adds Windmeijer's correction
