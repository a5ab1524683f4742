# A probit for whether a married woman works. Data: Mroz (1987).
data: ../sample_data/mroz.csv
model:
  template: mle
  parameters: {b0: 0, b_educ: 0, b_exper: 0, b_age: 0, b_kids: 0}
  let:
    index: b0 + b_educ * educ + b_exper * exper + b_age * age + b_kids * kidslt6
  loglik: log(normal_cdf((2 * inlf - 1) * index))
