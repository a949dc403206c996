"""Many momenta for the price of a few.

On plain tensors B the matrices are Fourier series in q, whose terms fall off with the correlation
length. They are computed at a few *nodes* and interpolated. Null modes are removed and levels are
solved for afterwards, so crossings and cusps come out right. Momenta k are the tensors' own.
"""
