"""The paper's evaluation, the baselines' stores, and a simulated market."""
