"""H_q, N_q, K_q and the commutators at one momentum: contracted, or on clusters of flips."""
