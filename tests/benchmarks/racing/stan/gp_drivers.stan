// The months are evenly spaced, so Durbin and Levinson's recursion gives the density without a Cholesky factor.
functions {
  real stationary_lpdf(vector y, vector autocovariance) {
    int n = rows(y);
    vector[n] weights = zeros_vector(n);  // of the earlier values, oldest first, in the forecast of the next
    vector[n] forecast, variance;
    forecast[1] = 0;
    variance[1] = autocovariance[1];
    for (k in 1:(n - 1)) {
      vector[k - 1] before = head(weights, k - 1);
      real partial = (autocovariance[k + 1] - dot_product(before, segment(autocovariance, 2, k - 1))) / variance[k];
      weights[2:k] = before - partial * reverse(before);
      weights[1] = partial;
      forecast[k + 1] = dot_product(head(weights, k), head(y, k));
      variance[k + 1] = variance[k] * (1 - square(partial));
    }
    return normal_lupdf(y | forecast, sqrt(variance));
  }
}
data {
  int n;
  vector[n] years, deaths;
}
transformed data {
  vector[n] distance = -0.5 * square(years - years[1]);
  vector[n] distance_in_year = -0.5 * square(sin(pi() * (years - years[1])));
}
parameters {
  real<lower=0> ell, eta, ell_year, eta_year, sigma;
}
model {
  ell ~ gamma(4, 2);
  ell_year ~ gamma(4, 4);
  [eta, eta_year] ~ normal(0, 2);
  sigma ~ std_normal();
  vector[n] autocovariance = square(eta) * exp(distance / square(ell))
                             + square(eta_year) * exp(distance_in_year / square(ell_year));
  autocovariance[1] += square(sigma);
  deaths ~ stationary(autocovariance);
}
