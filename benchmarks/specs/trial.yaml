model: {template: ols, dependent: y, regressors: [treated, x1, x2, x3, x4]}
