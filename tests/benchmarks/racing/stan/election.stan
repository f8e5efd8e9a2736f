// Non-centred. Voters who are alike in every predictor are counted together.
// Effects are added up before they are indexed, since a state has one region, and `age_edu` one age and education.
data {
  int voters, n_age, n_edu, n_age_edu, n_state, n_region_full;
  array[voters] int vote, cell;
  matrix[voters, 5] design;
  array[5, voters] int levels;
}
transformed data {
  int cells = max(cell);
  array[cells] int asked = zeros_int_array(cells);
  array[cells] int in_favour = zeros_int_array(cells);
  matrix[cells, 4] cell_design;
  array[cells] int person, place;
  array[n_age_edu] int age_of, edu_of;
  array[n_state] int region_of = ones_int_array(n_state);  // some states were not polled
  for (i in 1:voters) {
    asked[cell[i]] += 1;
    in_favour[cell[i]] += vote[i];
    cell_design[cell[i]] = design[i, 2:5];
    person[cell[i]] = levels[3, i];
    place[cell[i]] = levels[4, i];
    age_of[levels[3, i]] = levels[1, i];
    edu_of[levels[3, i]] = levels[2, i];
    region_of[levels[4, i]] = levels[5, i];
  }
}
parameters {
  vector[5] beta;
  real<lower=0> sigma_age, sigma_edu, sigma_age_edu, sigma_state, sigma_region_full;
  vector[n_age] age;
  vector[n_edu] edu;
  vector[n_age_edu] age_edu;
  vector[n_state] state;
  vector[n_region_full] region;
}
model {
  beta ~ normal(0, 10);
  [sigma_age, sigma_edu, sigma_age_edu, sigma_state, sigma_region_full] ~ std_normal();
  age ~ std_normal();
  edu ~ std_normal();
  age_edu ~ std_normal();
  state ~ std_normal();
  region ~ std_normal();
  vector[n_age_edu] by_person = beta[1] + sigma_age * age[age_of] + sigma_edu * edu[edu_of] + sigma_age_edu * age_edu;
  vector[n_state] by_place = sigma_state * state + sigma_region_full * region[region_of];
  vector[cells] intercept = by_person[person] + by_place[place];
  in_favour ~ binomial_logit_glm(asked, cell_design, intercept, beta[2:5]);
}
