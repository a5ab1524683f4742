model:
  template: iv
  dependent: lwage
  exogenous: [factor(yob), factor(state)]
  endogenous: [educ]
  instruments: [factor(100 * yob + qob), factor(100 * state + qob)]
weighting: one_step
