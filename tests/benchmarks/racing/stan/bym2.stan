// The field sums to zero exactly, which suits NUTS better than the soft constraint of `ICAR`.
// That one lets its mean move by 0.001, or a fiftieth of the deviation of `beta0`.
data {
  int tracts, borders;
  array[2, borders] int neighbours;
  array[tracts] int injuries;
  vector[tracts] exposure;
  real field_variance;
}
transformed data {
  vector[tracts] log_exposure = log(exposure);
}
parameters {
  real beta0;
  real<lower=0> sigma;
  real<lower=0, upper=1> rho;
  vector[tracts] theta;
  sum_to_zero_vector[tracts] phi;
}
model {
  beta0 ~ normal(0, 5);
  sigma ~ std_normal();
  rho ~ beta(0.5, 0.5);
  theta ~ std_normal();
  target += -0.5 * dot_self(phi[neighbours[1]] - phi[neighbours[2]]);
  injuries ~ poisson_log(log_exposure + beta0 + (sigma * sqrt(1 - rho)) * theta
                         + (sigma * sqrt(rho / field_variance)) * phi);
}
