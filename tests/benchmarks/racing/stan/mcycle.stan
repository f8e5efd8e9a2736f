// Two Hilbert-space processes, non-centred, on bases that are computed once.
functions {
  vector deviations(vector frequency, real ell, real eta) {
    return (eta * sqrt(sqrt(2 * pi()) * ell)) * exp(-0.25 * square(ell) * square(frequency));
  }
}
data {
  int N;
  vector[N] times, acceleration;
}
transformed data {
  real half_width = 0.75;
  vector[40] frequency = linspaced_vector(40, 1, 40) * pi() / (2 * half_width);
  vector[20] frequency_noise = frequency[1:20];
  matrix[N, 40] basis = sin((times + half_width) * frequency') / sqrt(half_width);
  matrix[N, 20] basis_noise = basis[:, 1:20];
}
parameters {
  real<lower=0> ell, eta, ell_noise, eta_noise;
  real level, level_noise;
  vector[40] f;
  vector[20] g;
}
model {
  ell ~ inv_gamma(5, 0.5);
  ell_noise ~ inv_gamma(5, 1);
  [eta, eta_noise, level] ~ std_normal();
  level_noise ~ normal(-1, 1);
  f ~ std_normal();
  g ~ std_normal();
  vector[N] noise = exp(level_noise + basis_noise * (deviations(frequency_noise, ell_noise, eta_noise) .* g));
  acceleration ~ normal_id_glm(basis, level, deviations(frequency, ell, eta) .* f, noise);
}
