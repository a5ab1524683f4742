# An exponential wage equation with E[u | z] = 0. The listed instruments are the series on which
# the optimal ones are fitted. Data: Mroz (1987).
data: {path: ../sample_data/mroz.csv, where: hours > 0}
model:
  template: nls
  dependent: wage
  function: exp(b0 + b_educ * educ + b_exper * exper)
  parameters: {b0: 0, b_educ: 0.1, b_exper: 0}
  instruments: [poly(exper, 2), poly(motheduc, 2), poly(huseduc, 2)]
  optimal_instruments: true
