data: {entity: id, time: year}
model:
  template: arellano_bond
  dependent: y
  regressors: [lag(y, 1), x]
  predetermined: [x]
