# Every test on one design. With all departures at zero each null is true, and a test should
# reject in 5% of draws. The other models make one null false.
simulation:
  draws: 2000
  sizes: 500
  constants: {slope: 1, leak: 0, endogeneity: 0}
  shocks: {z1..z3: normal, u: normal, v: normal}
  variables:
    x: 0.5 * (z1 + z2 + z3) + endogeneity * u + v
    y: slope * x + leak * z3 + u * sqrt(0.5 + 0.5 * z1^2)
model: {template: iv, dependent: y, endogenous: [x], instruments: [z1, z2, z3]}
tests:
  wald: {type: wald, restrictions: [x = 1]}
  distance: {type: distance, restrictions: [x = 1]}
  lm: {type: lm, restrictions: [x = 1]}
  nonlinear_wald: {type: wald, restrictions: [log(x) = 0]}
  anderson_rubin: {type: anderson_rubin, at: {x: 1}, invert: false}
  kleibergen: {type: kleibergen, at: {x: 1}, invert: false}
  clr: {type: clr, at: {x: 1}, invert: false}
  j_updated: {type: j, update: true}
  c: {type: c, instruments: [z3]}
  newey: {type: c, instruments: [z3], form: newey}
  endogeneity: {type: endogeneity}
  hausman: {type: hausman}
models:
  all_true: {}
  wrong_slope: {simulation: {constants: {slope: 1.15}}}
  invalid_z3: {simulation: {constants: {leak: 0.2}}}
  endogenous_x: {simulation: {constants: {endogeneity: 0.25}}}
