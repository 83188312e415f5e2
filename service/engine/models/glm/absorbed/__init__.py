"""A GLM whose factors in `absorb` are fitted and not listed."""
