"""Trains classifiers on a cohort, tests them on held-out subjects, and applies them to new cases."""
