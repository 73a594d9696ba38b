"""The statistical model of `invert`: a prior, a noise, and the posterior that they give."""
