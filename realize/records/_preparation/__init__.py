"""Prepared records, their inputs in continuous time, and the nuisance parameters of a fit."""
