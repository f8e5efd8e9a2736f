// Non-centred. A school's pupils enter through their sums of squares and products.
data {
  int N, M;
  array[N] int school;
  matrix[N, 5] design;
  vector[N] Y;
}
transformed data {
  array[M] matrix[6, 6] products = rep_array(rep_matrix(0, 6, 6), M);
  for (i in 1:N) {
    row_vector[6] pupil = append_col(design[i], Y[i]);
    products[school[i]] += pupil' * pupil;
  }
}
parameters {
  vector[3] mu;
  vector<lower=0>[3] sds;
  cholesky_factor_corr[3] root;
  matrix[3, M] standard;
  vector[2] beta;
  real<lower=0> sigma;
}
model {
  mu ~ normal(0, 5);
  sds ~ exponential(1);
  root ~ lkj_corr_cholesky(2);
  to_vector(standard) ~ std_normal();
  beta ~ normal(0, 5);
  sigma ~ std_normal();
  matrix[3, M] effects = rep_matrix(mu, M) + diag_pre_multiply(sds, root) * standard;
  matrix[6, M] weights = append_row(effects, rep_matrix(append_row(beta, -1), M));
  vector[M] squares;
  for (j in 1:M) {
    squares[j] = dot_product(weights[:, j], products[j] * weights[:, j]);
  }
  target += -N * log(sigma) - sum(squares) / (2 * square(sigma));
}
generated quantities {
  vector[3] rho = to_vector(multiply_lower_tri_self_transpose(root))[{2, 3, 6}];
}
