# Discount factors of your own, ranked by their Hansen-Jagannathan distance. Data: Hall (2005).
data: ../sample_data/hall.csv
model:
  template: euler
  returns: [ewr, vwr]
  instruments: [lag(consrat, 1), lag(ewr, 1), lag(vwr, 1)]
weighting: {scheme: one_step, initial: hansen_jagannathan}
models:
  power_utility:
    model: {consumption_growth: consrat}
  habit:                          # an external habit in last period's consumption
    model:
      discount_factor: beta * consrat^(-gamma) * lag(consrat, 1)^kappa
      parameters: {beta: 0.99, gamma: 1, kappa: 0}
  epstein_zin:                    # the value-weighted index stands for wealth
    model:
      discount_factor: delta * consrat^(-a) * vwr^(theta - 1)
      parameters: {delta: 0.99, a: 1, theta: 1}
  linear_factor:
    model:
      discount_factor: a - b * (vwr - 1)
      parameters: {a: 1, b: 0}
