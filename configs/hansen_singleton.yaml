# Hansen and Singleton's exercise: does the estimate survive more lags as instruments?
extends: euler.yaml
sweep:
  model.instruments:
    1 lag: [lag(consrat, 1), lag(ewr, 1)]
    2 lags: [lag(consrat, 1..2), lag(ewr, 1..2)]
    4 lags: [lag(consrat, 1..4), lag(ewr, 1..4)]
    6 lags: [lag(consrat, 1..6), lag(ewr, 1..6)]
