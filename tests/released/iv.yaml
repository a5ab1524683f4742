# The return to schooling of married women, with their parents' schooling as instruments.
# Data: Mroz (1987). sample_data/README.md has the source and licence of every file.
data:
  path: ../sample_data/mroz.csv
  where: hours > 0                # wages are seen only for those who work
model:
  template: iv
  dependent: log(wage)
  exogenous: [exper, exper^2]
  endogenous: [educ]
  instruments: [motheduc, fatheduc]
weighting: two_step               # or one_step (2SLS), iterated, cue, liml
covariance: robust
tests:
  no_experience: {type: wald, restrictions: [exper = 0, "`exper^2` = 0"]}
  father_valid: {type: c, instruments: [fatheduc]}
  educ_exogenous: {type: endogeneity, variables: [educ]}
derived:
  peak: "-exper / (2 * `exper^2`)"  # the experience at which wages peak
