model:
  template: iv
  dependent: y
  exogenous: [x1, x2, x3, x4, x5, x6, x7, x8]
  endogenous: [w1, w2]
  instruments: [z1, z2, z3, z4, z5, z6, z7, z8, z9, z10]
