model:
  template: iv
  dependent: y
  exogenous: [x1, x2]
  endogenous: [w]
  instruments: [z1, z2]
  absorb: [worker, firm, year]
weighting: one_step
covariance: {cluster: firm}
