"""Measuring curvature on pytrees, and the safeguards that all methods share."""
