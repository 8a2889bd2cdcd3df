"""Global fits by variable projection: each curve's own parameters are solved for at every step.

[1] Golub and Pereyra (1973), The differentiation of pseudo-inverses and nonlinear least squares
    problems whose variables separate.
[2] Ruhe and Wedin (1980), Algorithms for separable nonlinear least squares problems.
"""
