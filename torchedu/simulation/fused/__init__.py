"""The households' half of the sampled year as one compiled loop for each region, for CPUs.

Tensor code makes some 1,500 passes through memory in a year, which suits a GPU; a CPU is several times
faster when one region stays in its cache. `sampled.move_households` defines the model. This package
makes the same random draws, is tested to house every household identically, and hands back any year
that it cannot clear.
"""
