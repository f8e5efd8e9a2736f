// Abilities and discriminations are non-centred. Each item is a logistic regression on ability.
data {
  int I, J;
  array[I, J] int y;
}
parameters {
  real<lower=0> sigma_theta, sigma_a, sigma_b;
  real mu_b;
  matrix[J, 1] standard_theta;
  vector[I] standard_log_a;
  vector[I] b;
}
model {
  [sigma_theta, sigma_a, sigma_b] ~ cauchy(0, 2);
  mu_b ~ normal(0, 5);
  to_vector(standard_theta) ~ std_normal();
  standard_log_a ~ std_normal();
  b ~ normal(mu_b, sigma_b);
  vector[I] a = exp(sigma_a * standard_log_a);
  for (i in 1:I) {
    y[i] ~ bernoulli_logit_glm(standard_theta, -a[i] * b[i], [a[i] * sigma_theta]');
  }
}
