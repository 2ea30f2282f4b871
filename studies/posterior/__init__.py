"""The parts of studies/run_posterior.py."""
