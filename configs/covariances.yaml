# One estimate under several kinds of dependence. Data: Baltagi and Levin (1992).
data:
  path: ../sample_data/cigar.csv
  entity: state
  time: year
  derive: {real_price: log(price / cpi), real_income: log(ndi / cpi)}
model:
  template: ols
  dependent: log(sales)
  regressors: [real_price, real_income]
  absorb: state
models:
  by_state: {covariance: {cluster: state}}
  two_way: {covariance: {cluster: [state, year]}}
  driscoll_kraay: {covariance: {type: driscoll_kraay, lags: 3}}   # common shocks that last
  thompson: {covariance: {type: driscoll_kraay, lags: 3, cluster: state}}   # and each state's own
