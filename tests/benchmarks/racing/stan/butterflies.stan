// Both layers of states are summed out, and a species enters through two counts.
// The effects are non-centred, but for the detection of species that were seen, which have data enough.
functions {
  // The log probability that a species which exists is never seen at one site.
  vector log_missed(vector occupancy, vector detection, int visits) {
    return log1m(inv_logit(occupancy) .* (1 - exp(visits * log1m_inv_logit(detection))));
  }
}
data {
  int n, S, J, K;
  array[n, J] int X;
}
transformed data {
  vector[n] sightings = to_matrix(X) * ones_vector(J);
  vector[n] sites = fmin(to_matrix(X), 1) * ones_vector(J);
}
parameters {
  real<lower=0, upper=1> omega;
  vector[2] mu;
  vector<lower=0>[2] sigma;
  vector[S] standard_occupancy;
  vector[n] detection;
  vector[S - n] standard_detection;
}
model {
  omega ~ beta(2, 2);
  mu ~ normal(0, 2.5);
  sigma ~ normal(0, 2.5);
  standard_occupancy ~ std_normal();
  detection ~ normal(mu[2], sigma[2]);
  standard_detection ~ std_normal();
  vector[S] occupancy = mu[1] + sigma[1] * standard_occupancy;
  vector[S] missed = log_missed(occupancy, append_row(detection, mu[2] + sigma[2] * standard_detection), K);
  target += n * log(omega) + dot_product(J - sites, head(missed, n));
  target += dot_product(sites, log_inv_logit(head(occupancy, n)) + K * log1m_inv_logit(detection));
  target += dot_product(sightings, detection);
  target += log1m(omega * (1 - exp(J * tail(missed, S - n))));
}
