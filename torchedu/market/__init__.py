"""The housing market: logit demand, solvers, implicit gradients and assignment."""
