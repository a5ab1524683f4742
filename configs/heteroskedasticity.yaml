# Three ways to gain precision from heteroskedasticity. Data: Mroz (1987).
data: {path: ../sample_data/mroz.csv, where: hours > 0}
model: {template: ols, dependent: wage, regressors: [educ, exper]}
models:
  least_squares: {}
  cragg:                          # extra instruments; needs no model of the variance
    model: {instruments: [educ^2, exper^2, educ * exper]}
  gls:                            # the variance is known up to a factor
    model: {known_variance: educ^2}
  fgls:                           # the log variance is fitted
    model: {variance: [educ, exper]}
