"""Parameters, regions, household types, presets and file readers."""
