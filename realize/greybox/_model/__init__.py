"""What users state and get back: a model with its noise, an experiment, and a trajectory."""
