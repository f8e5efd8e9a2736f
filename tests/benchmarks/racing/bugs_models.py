"""The small models for JAGS, in the language of BUGS."""

import numpy as np

# BUGS gives a normal or a t its precision. Diamonds' t prior is a scale mixture, so that the glm module can block it.
BUGS = {
    "eight_schools": """
        for (j in 1:J) { y[j] ~ dnorm(theta[j], 1 / sigma[j]^2); theta[j] ~ dnorm(mu, between) }
        mu ~ dnorm(0, 0.04); tau ~ dt(0, 0.04, 1) T(0,); between <- 1 / tau^2""",
    "kidiq": """
        for (i in 1:N) { kid_score[i] ~ dnorm(inprod(design[i,], beta), within) }
        for (k in 1:4) { beta[k] ~ dnorm(0, 1e-10) }
        sigma ~ dt(0, 0.16, 1) T(0,); within <- 1 / sigma^2""",
    "diamonds": """
        for (i in 1:N) { Y[i] ~ dnorm(Intercept + fitted[i], within) }
        for (k in 1:24) { b[k] ~ dnorm(0, 1) }
        fitted <- design %*% b; Intercept ~ dnorm(8, 0.01 * mixing); mixing ~ dgamma(1.5, 1.5)
        sigma ~ dt(0, 0.01, 3) T(0,); within <- 1 / sigma^2""",
    "radon": """
        for (i in 1:N) { log_radon[i] ~ dnorm(a[county_idx[i]] + inprod(design[i,], b), within) }
        for (j in 1:J) { a[j] ~ dnorm(mu_a, between) }
        b[1] ~ dnorm(0, 0.01); b[2] ~ dnorm(0, 0.01); mu_a ~ dnorm(0, 0.01)
        sigma_a ~ dnorm(0, 1) T(0,); between <- 1 / sigma_a^2
        sigma_y ~ dnorm(0, 1) T(0,); within <- 1 / sigma_y^2""",
    "radon_all": """
        for (i in 1:N) { log_radon[i] ~ dnorm(a[county_idx[i]] + b[county_idx[i]] * floor_measure[i], within) }
        for (j in 1:J) { a[j] ~ dnorm(mu_a, between_a); b[j] ~ dnorm(mu_b, between_b) }
        mu_a ~ dnorm(0, 0.01); sigma_a ~ dnorm(0, 1) T(0,); between_a <- 1 / sigma_a^2
        mu_b ~ dnorm(0, 0.01); sigma_b ~ dnorm(0, 1) T(0,); between_b <- 1 / sigma_b^2
        sigma_y ~ dnorm(0, 1) T(0,); within <- 1 / sigma_y^2""",
    "rats": """
        for (i in 1:Npts) { y[i] ~ dnorm(a[rat[i]] + b[rat[i]] * age[i], tau_y) }
        for (j in 1:N) { a[j] ~ dnorm(mu_a, tau_a); b[j] ~ dnorm(mu_b, tau_b) }
        mu_a ~ dnorm(0, 1e-6); tau_a ~ dgamma(1e-3, 1e-3)
        mu_b ~ dnorm(0, 1e-6); tau_b ~ dgamma(1e-3, 1e-3); tau_y ~ dgamma(1e-3, 1e-3)""",
    "pumps": """
        for (i in 1:length(hours)) { failures[i] ~ dpois(theta[i] * hours[i]); theta[i] ~ dgamma(alpha, beta) }
        alpha ~ dexp(1); beta ~ dgamma(0.1, 1)""",
    "seeds": """
        for (i in 1:I) { n[i] ~ dbin(ilogit(inprod(design[i,], alpha) + b[i]), N[i]); b[i] ~ dnorm(0, between) }
        for (k in 1:4) { alpha[k] ~ dnorm(0, 0.01) }
        sigma ~ dnorm(0, 1) T(0,); between <- 1 / sigma^2""",
    "wells": """
        for (i in 1:N) { switched[i] ~ dbern(ilogit(score[i])) }
        for (k in 1:4) { beta[k] ~ dnorm(0, 0.01) }
        score <- design %*% beta""",
    "dugongs": """
        for (i in 1:N) { Y[i] ~ dnorm(alpha - beta * pow(gamma, x[i]), tau) }
        alpha ~ dnorm(0, 0.01); beta ~ dnorm(0, 0.01); gamma ~ dunif(0.5, 0.97); tau ~ dgamma(1e-3, 1e-3)""",
    "lsat": """
        for (i in 1:N) {
            for (k in 1:5) { right[i, k] ~ dbern(ilogit(beta * theta[i] - alpha[k])) }
            theta[i] ~ dnorm(0, 1)
        }
        for (k in 1:5) { alpha[k] ~ dnorm(0, 1e-4) }
        beta ~ dnorm(0, 1e-4) T(0,)""",
    "coal": """
        for (i in 1:length(years)) { disasters[i] ~ dpois(ifelse(years[i] <= year, early, late)) }
        last ~ dcat(rep(1, length(years))); year <- years[last]; early ~ dexp(1); late ~ dexp(1)""",
    "mixture": """
        for (i in 1:N) { y[i] ~ dnorm(mu[1 + z[i]], within[1 + z[i]]); z[i] ~ dbern(w) }
        for (k in 1:2) { mu[k] ~ dnorm(0, 0.25); sigma[k] ~ dnorm(0, 0.25) T(0,); within[k] <- 1 / sigma[k]^2 }
        w ~ dbeta(5, 5); rising <- mu[1] < mu[2]; w_low <- ifelse(rising, 1 - w, w)
        mu_low <- min(mu); sigma_low <- sigma[2 - rising]; mu_high <- max(mu); sigma_high <- sigma[1 + rising]""",
    "capture": """
        for (i in 1:M) {
            y[i] ~ dbin(present[i] * ilogit(effect[i]), 5); present[i] ~ dbern(omega); effect[i] ~ dnorm(mu, between)
        }
        omega ~ dbeta(1, 1); mu ~ dnorm(-1, 1); sigma ~ dnorm(0, 1) T(0,); between <- 1 / sigma^2""",
}
BUGS_STARTS = {
    "lsat": lambda d: {"beta": 1.0},
    "coal": lambda d: {"last": 40},
    "mixture": lambda d: {"mu": np.array([-2.0, 2.0])},
    "capture": lambda d: {"present": np.ones(d.M)},
}
