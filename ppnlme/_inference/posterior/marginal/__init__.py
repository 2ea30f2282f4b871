"""The sampler that integrates the random effects out."""
