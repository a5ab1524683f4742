# The instruments are irrelevant and the errors heteroskedastic. The usual interval seldom covers
# the truth; the three robust sets do, by being unbounded.
simulation:
  draws: 1000
  sizes: 400
  shocks: {z1..z4: normal, u: normal, v: normal}
  variables:
    x: 0.9 * u + 0.3 * v
    y: x + u * sqrt(0.5 + 0.5 * z1^2)
  truth: {x: 1}
model: {template: iv, dependent: y, endogenous: [x], instruments: [z1, z2, z3, z4]}
tests:
  wald: {type: wald, restrictions: [x = 1]}
  anderson_rubin: {type: anderson_rubin, at: {x: 1}}
  kleibergen: {type: kleibergen, at: {x: 1}}
  clr: {type: clr, at: {x: 1}}
