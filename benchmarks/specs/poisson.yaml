model: {template: poisson, dependent: count, regressors: [x1, x2], absorb: [worker, firm, year]}
covariance: {cluster: firm}
