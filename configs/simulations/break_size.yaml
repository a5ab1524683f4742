# The size of the break tests when nothing breaks. Each side's S rests on few rows near the ends.
simulation:
  draws: 1000
  sizes: [200, 1000]
  shocks: {x: normal, u: normal}
  variables:
    y: 1 + x + u
data: {time: time}
model: {template: ols, dependent: y, regressors: [x]}
tests:
  known: {type: break, at: 100}
  unknown: {type: break}
models:
  iid: {covariance: iid}
  robust: {}
