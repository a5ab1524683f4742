model: {template: factor_model, excess_returns: [p1..p100], factors: [f1..f5]}
