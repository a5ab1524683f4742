# Cigarette demand in 46 US states, with state and year effects. Data: Baltagi and Levin (1992).
data:
  path: ../sample_data/cigar.csv
  derive: {real_price: log(price / cpi), real_income: log(ndi / cpi)}
model:
  template: ols
  dependent: log(sales)
  regressors: [real_price, real_income]
  absorb: [state, year]           # fixed effects, removed without dummies
covariance: {cluster: state, small_sample: true}
