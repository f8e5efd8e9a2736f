// The bounds make the prior flat over the triangle in which the process is stationary.
data {
  int T;
  vector[T] y;
  real sigma1;
}
parameters {
  real mu;
  real<lower=0> alpha0;
  real<lower=0, upper=1> alpha1;
  real<lower=0, upper=1 - alpha1> beta1;
}
model {
  vector[T] news = alpha0 + alpha1 * square(y - mu);
  vector[T] variance;
  variance[1] = square(sigma1);
  for (t in 2:T) {
    variance[t] = fma(beta1, variance[t - 1], news[t - 1]);
  }
  y ~ normal(mu, sqrt(variance));
}
