"""The release. It stands here so that a checkout knows it without being installed."""

VERSION = "0.6.0"
