"""The linearised dynamics on the manifold of PEPS, whose broken symmetries have exact zero modes.

With u in the ket at q, and the conjugate of v in the ket at -q:

    [ H_q    K_q†    ] [u]       [ N_q      0      ] [u]
    [ K_q    H_{-q}* ] [v]  = ω  [ 0     -N_{-q}*  ] [v]         or  M·x = ω·Σ·x

A *pair* x is u stacked on v. For real tensors both lie in one tangent space.
"""
