"""Many momenta for the price of a few.

The matrices are Fourier series in the tensors' momentum k, whose terms fall off with the
correlation length. They are computed at a few *nodes* and interpolated. Null modes are removed and
poles are solved for afterwards, so crossings and cusps come out right. Energies are in units of the
model's scale.
"""
