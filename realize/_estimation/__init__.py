"""What every estimator needs, once: the optimizer, the criterion, covariances and tests."""
