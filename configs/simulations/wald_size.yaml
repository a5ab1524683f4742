# Burnside and Eichenbaum (1996): how often a Wald test that the first M of twenty standard
# deviations equal one rejects, when they all do. The more is imposed on S and G, the better.
simulation:
  draws: 10000
  sizes: 100
  shocks: {x1..x20: normal}
  levels: [0.01, 0.05, 0.1]
model:
  template: custom
  parameters:
    {s1: 1, s2: 1, s3: 1, s4: 1, s5: 1, s6: 1, s7: 1, s8: 1, s9: 1, s10: 1, s11: 1, s12: 1,
     s13: 1, s14: 1, s15: 1, s16: 1, s17: 1, s18: 1, s19: 1, s20: 1}
  moments:
    [x1^2 - s1^2, x2^2 - s2^2, x3^2 - s3^2, x4^2 - s4^2, x5^2 - s5^2, x6^2 - s6^2, x7^2 - s7^2,
     x8^2 - s8^2, x9^2 - s9^2, x10^2 - s10^2, x11^2 - s11^2, x12^2 - s12^2, x13^2 - s13^2,
     x14^2 - s14^2, x15^2 - s15^2, x16^2 - s16^2, x17^2 - s17^2, x18^2 - s18^2, x19^2 - s19^2,
     x20^2 - s20^2]
optimizer: {starts: 1}            # the only other roots change a sign, so no draw need search
tests:
  M1:
    type: wald
    restrictions:
      - s1 = 1
  M2:
    type: wald
    restrictions:
      - s1 = s2 = 1
  M5:
    type: wald
    restrictions:
      - s1 = s2 = s3 = s4 = s5 = 1
  M10:
    type: wald
    restrictions:
      - s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = 1
  M20:
    type: wald
    restrictions:
      - s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = s12 = s13 = s14 = s15 = s16 = s17
        = s18 = s19 = s20 = 1
models:
  bartlett_4: {covariance: {bandwidth: 4}}
  bartlett_2: {covariance: {bandwidth: 2}}
  bartlett_andrews: {covariance: {bandwidth: andrews}}
  no_lags: {}
  diagonal: {covariance: {structure: diagonal}}
  gaussian:
    covariance: &gaussian         # the variance of a squared normal
      structure:
        [2 * s1^4, 2 * s2^4, 2 * s3^4, 2 * s4^4, 2 * s5^4, 2 * s6^4, 2 * s7^4, 2 * s8^4, 2 * s9^4,
         2 * s10^4, 2 * s11^4, 2 * s12^4, 2 * s13^4, 2 * s14^4, 2 * s15^4, 2 * s16^4, 2 * s17^4,
         2 * s18^4, 2 * s19^4, 2 * s20^4]
  null_on_s:
    covariance: *gaussian
    tests:
      M1: {under_null: s}
      M2: {under_null: s}
      M5: {under_null: s}
      M10: {under_null: s}
      M20: {under_null: s}
  null_on_s_and_g:
    covariance: *gaussian
    tests:
      M1: {under_null: [s, g]}
      M2: {under_null: [s, g]}
      M5: {under_null: [s, g]}
      M10: {under_null: [s, g]}
      M20: {under_null: [s, g]}
