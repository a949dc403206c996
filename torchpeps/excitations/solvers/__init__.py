"""The eigenproblem at one momentum: its solvers, its norm cut and its error bars.

Without pairing it is H_q·u = ω·N_q·u. Pairing puts u in the ket at q, and the conjugate of v in the
ket at -q, and gives the linearised dynamics on the manifold of PEPS:

    [ H_q    K_q†    ] [u]       [ N_q      0      ] [u]
    [ K_q    H_{-q}* ] [v]  = ω  [ 0     -N_{-q}*  ] [v]         or  M·x = ω·Σ·x

A vector x is u stacked on v. The variational problem is the case in which v has no entries, so both
share every solver. For real tensors u and v lie in one tangent space.
"""
