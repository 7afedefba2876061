"""Particle methods, for what a conjugate DLM cannot express."""
