// The walk is non-centred.
functions {
  vector walk(real first, real size, vector moves) {
    return cumulative_sum(append_row(first, size * moves));
  }
}
data {
  int days;
  vector[days] change;
}
parameters {
  real<lower=0> step, nu;
  real first;
  vector[days - 1] moves;
}
model {
  step ~ exponential(10);
  nu ~ exponential(0.1);
  first ~ normal(0, 2);
  moves ~ std_normal();
  change ~ student_t(nu, 0, exp(walk(first, step, moves)));
}
generated quantities {
  vector[4] h_some = walk(first, step, moves)[{1, 126, 251, 376}];
}
