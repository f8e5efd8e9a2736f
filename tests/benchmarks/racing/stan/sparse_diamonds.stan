// The coefficients are integrated out, and drawn back afterwards: NUTS diverges on them, centred or not.
// The columns of the design have mean zero, so the intercept does not enter their conditional.
data {
  int stones, predictors;
  matrix[stones, predictors] design;
  vector[stones] log_price;
}
transformed data {
  matrix[predictors, predictors] gram = crossprod(design);
  vector[predictors] projected = design' * log_price;
}
parameters {
  real intercept;
  real<lower=0> sigma, tau;
  vector<lower=0>[predictors] lam;
}
model {
  intercept ~ normal(8, 10);
  sigma ~ std_normal();
  tau ~ cauchy(0, 0.1);
  lam ~ cauchy(0, 1);
  vector[predictors] penalty = (sigma / tau) ./ lam;
  matrix[predictors, predictors] root = cholesky_decompose(add_diag(gram, square(penalty)));
  log_price ~ normal(intercept, sigma);
  target += sum(log(penalty ./ diagonal(root))) + dot_self(mdivide_left_tri_low(root, projected)) / (2 * square(sigma));
}
generated quantities {
  real log_tau = log(tau);
  vector[6] leading;
  {
    matrix[predictors, predictors] root = cholesky_decompose(add_diag(gram, square((sigma / tau) ./ lam)));
    vector[predictors] noise = to_vector(normal_rng(zeros_vector(predictors), sigma));
    leading = mdivide_right_tri_low((mdivide_left_tri_low(root, projected) + noise)', root)[1:6]';
  }
}
