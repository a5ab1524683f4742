# Altonji and Segal (1996): several series share one variance. The identity weight is unbiased.
# The efficient weight is biased down, because a series that happens to look calm also looks
# precise. Heavy tails, small samples and many moments each make that worse.
simulation:
  draws: 2000
  sizes: [50, 500]
  truth: {v: 1}
  shocks: {x1..x20: normal}
model:
  template: custom
  parameters: {v: 1}
  moments: [x1^2 - v, x2^2 - v, x3^2 - v, x4^2 - v, x5^2 - v]
sweep:
  weighting: {identity: one_step, efficient: two_step}
models:
  normal_5: {}
  normal_20:
    model:
      moments:
        [x1^2 - v, x2^2 - v, x3^2 - v, x4^2 - v, x5^2 - v, x6^2 - v, x7^2 - v, x8^2 - v, x9^2 - v,
         x10^2 - v, x11^2 - v, x12^2 - v, x13^2 - v, x14^2 - v, x15^2 - v, x16^2 - v, x17^2 - v,
         x18^2 - v, x19^2 - v, x20^2 - v]
  student_5:                      # t(5) has variance 5/3
    simulation: {shocks: {x1..x20: student_t(5)}}
    model:
      moments: [0.6*x1^2 - v, 0.6*x2^2 - v, 0.6*x3^2 - v, 0.6*x4^2 - v, 0.6*x5^2 - v]
