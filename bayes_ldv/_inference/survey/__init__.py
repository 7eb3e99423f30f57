"""Estimates under a survey design: their covariance, replicate fits, and the corrected posterior."""
