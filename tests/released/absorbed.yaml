data: ../sample_data/cigar.csv
model: {template: ols, dependent: log(sales), regressors: [log(price / cpi)], absorb: [state, year]}
