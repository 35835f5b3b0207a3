"""Tests of the model against a region's own past."""
