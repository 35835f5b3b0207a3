"""Evaluation, the paper's experiments, calibration, figures and reports."""
