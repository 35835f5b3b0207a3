"""The model's year on batched tensors, sampled or relaxed."""
