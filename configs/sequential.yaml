# Heckman's two-step correction for selection into work. The standard errors of the wage equation
# allow for the estimated probit. Data: Mroz (1987).
data: ../sample_data/mroz.csv
model:
  template: sequential
  let:
    index: >-
      g0 + g_educ * educ + g_exper * exper + g_exper2 * exper^2 + g_income * nwifeinc
      + g_age * age + g_young * kidslt6 + g_older * kidsge6
    mills: normal_pdf(index) / normal_cdf(index)
  stages:
    works:
      parameters:
        {g0: 0, g_educ: 0, g_exper: 0, g_exper2: 0, g_income: 0, g_age: 0, g_young: 0, g_older: 0}
      loglik: log(normal_cdf((2 * inlf - 1) * index))
    wage:
      where: inlf == 1
      parameters: {b0: 0, b_educ: 0, b_exper: 0, b_exper2: 0, lambda: 0}
      dependent: log(wage)
      function: b0 + b_educ * educ + b_exper * exper + b_exper2 * exper^2 + lambda * mills
