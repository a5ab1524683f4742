# Hansen and Singleton's (1982) consumption model on monthly US data. Data: Hall (2005).
data: ../sample_data/hall.csv
model:
  template: euler
  consumption_growth: consrat     # gross, from t-1 to t
  returns: [ewr]                  # gross real return on the equal-weighted index
  instruments: [lag(consrat, 1..2), lag(ewr, 1..2)]   # the constant is added
