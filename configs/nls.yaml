# Wages as an exponential function of schooling and experience. Data: Mroz (1987).
data: {path: ../sample_data/mroz.csv, where: hours > 0}
model:
  template: nls
  dependent: wage
  function: exp(b0 + b_educ * educ + b_exper * exper)
  parameters: {b0: 0, b_educ: 0, b_exper: 0}   # start values
