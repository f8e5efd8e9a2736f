// The states are summed out. The order of the means cuts off no mass, and keeps a chain from swapping them.
data {
  int N;
  row_vector[N] y;
}
parameters {
  row_stochastic_matrix[2, 2] moves;
  ordered[2] mu;
}
model {
  mu ~ normal([3, 10], 1);
  target += hmm_marginal(-0.5 * square(append_row(y - mu[1], y - mu[2])), moves, [0.5, 0.5]');
}
