# Altonji and Segal (1996): several series share one variance. The identity weight is unbiased.
# The efficient weight is biased down, because a series that happens to look calm also looks
# precise. Heavy tails, small samples and many moments each make that worse.
simulation:
  draws: 2000
  sizes: [50, 500]
  truth: {v: 1}
  shocks: {x1..x10: normal}
model:
  template: custom
  parameters: {v: 1}
  moments:
    [x1^2 - v, x2^2 - v, x3^2 - v, x4^2 - v, x5^2 - v,
     x6^2 - v, x7^2 - v, x8^2 - v, x9^2 - v, x10^2 - v]
covariance: {center: true}        # S is the sample covariance of the squares
sweep:
  weighting: {identity: one_step, efficient: two_step}
models:
  normal_2: {model: {moments: [x1^2 - v, x2^2 - v]}}
  normal_10: {}
  student_10:                     # t(5) has variance 5/3, so the series are scaled back to one
    simulation: {shocks: {x1..x10: student_t(5)}}
    data:
      derive:
        {x1: x1 * sqrt(0.6), x2: x2 * sqrt(0.6), x3: x3 * sqrt(0.6), x4: x4 * sqrt(0.6),
         x5: x5 * sqrt(0.6), x6: x6 * sqrt(0.6), x7: x7 * sqrt(0.6), x8: x8 * sqrt(0.6),
         x9: x9 * sqrt(0.6), x10: x10 * sqrt(0.6)}
