"""Fitting the model to a real region, with an anchor or without."""
