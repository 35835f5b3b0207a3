"""The engine "triton": kernels for CUDA, which give each region to one program.

A program's loops end when its own region is done, so nothing is unrolled and nothing reads the device.
`TensorEngine` defines the model. These kernels make the same random draws, and are tested to house every
household identically.

A shape in a comment is that of a whole tensor, which is contiguous. Triton's vectors have a power of two of
lanes: `PLACES` of them hold the communities, and `COHORT` hold a year's applicants.

A check for NaN may come years after a kernel has run, so a NaN may not make one hang or leave its memory.
"""

MOST_COMMUNITIES, MOST_APPLICANTS = 63, 1024
