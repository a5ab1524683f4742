# Father's schooling is missing for 690 of 3,010 men. If it is missing completely at random, which
# J tests, the incomplete rows still add precision. Data: Card (1995).
data: ../sample_data/card.csv
model:
  template: ols
  dependent: log(wage)
  regressors: [educ, exper, fatheduc]
  always_observed: [log(wage), educ, exper, educ * log(wage), exper * log(wage)]
