# Two nonlinear equations that determine hours and wages together. Data: Mroz (1987).
data: {path: ../sample_data/mroz.csv, where: hours > 0}
model:
  template: custom
  parameters: {a0: 7, a_wage: 0, a_kids: 0, b0: 0, b_hours: 0, b_educ: 0.1}
  equations:
    - name: supply
      residual: hours * exp(-a0 - a_wage * log(wage) - a_kids * kidslt6) - 1
      instruments: [educ, exper, kidslt6, kidsge6]
    - name: offer
      residual: wage * exp(-b0 - b_hours * log(hours) - b_educ * educ) - 1
      instruments: [educ, exper, kidslt6, kidsge6]
