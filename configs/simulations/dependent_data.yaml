# Size under dependence, with and without the bootstrap: twenty clusters, and a time series.
# The Anderson-Rubin, K and CLR tests have irrelevant instruments in the last two models.
simulation:
  draws: 1000
  shocks: {z1..z2: normal, u: normal, v: normal}
  constants: {strength: 1}
  truth: {x: 1}
model: {template: iv, dependent: y, endogenous: [x], instruments: [a, b]}
tests: {wald: {type: wald, restrictions: [x = 1]}}
models:
  pairs:
    simulation:
      sizes: 100
      variables: {a: z1, b: z2, x: strength * (a + b) + 0.5 * u + v, y: x + u * abs(a)}
    bootstrap: 199
  cluster:
    simulation: &clustered
      sizes: 20
      periods: 10
      shocks:
        common_z: {distribution: normal, per: entity}
        common_u: {distribution: normal, per: entity}
      variables:
        {a: z1 + common_z, b: z2, x: strength * (a + b) + 0.5 * u + v, y: x + u + common_u}
    covariance: {cluster: entity}
    bootstrap: 199
  wild_cluster:
    simulation: *clustered
    covariance: {cluster: entity}
    bootstrap: {type: wild, draws: 199}
  block:
    simulation: &serial
      sizes: 200
      variables:
        a: 0.5 * lag(a, 1) + z1
        b: 0.5 * lag(b, 1) + z2
        error: 0.5 * lag(error, 1) + u
        x: strength * (a + b) + 0.5 * u + v
        y: x + error
    covariance: hac
    bootstrap: 199
  weak_clustered:
    simulation: {<<: *clustered, sizes: 100, constants: {strength: 0}}
    covariance: {cluster: entity}
    tests: &robust
      anderson_rubin: {type: anderson_rubin, at: {x: 1}, invert: false}
      kleibergen: {type: kleibergen, at: {x: 1}, invert: false}
      clr: {type: clr, at: {x: 1}, invert: false}
  weak_serial:
    simulation: {<<: *serial, sizes: 1000, constants: {strength: 0}}
    covariance: hac
    tests: *robust
