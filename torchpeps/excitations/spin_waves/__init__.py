"""D = 1, where H, N and K are finite Fourier series of the couplings and nothing is contracted."""
