"""The Radau IIA integrator."""
