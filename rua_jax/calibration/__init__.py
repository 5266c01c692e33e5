"""Learning the unknowns from data: samplers, likelihoods and the posterior."""
