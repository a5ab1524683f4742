model:
  template: euler
  consumption_growth: cg
  returns: [r1, r2]
  instruments: [lag(cg, 1), lag(r1, 1), lag(r2, 1)]
weighting: {initial: identity}
