"""Log-likelihoods as pure functions of the parameters and the case weights."""
