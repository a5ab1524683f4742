model: {template: ols, dependent: y, regressors: [x1, x2, x3, m1, m2, m3, size]}
