"""The reduction of a DDAE to a graph of scalar signals, which the integrator can step."""
