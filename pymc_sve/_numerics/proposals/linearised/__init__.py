"""A twist for any equation: the particles follow a linear Gaussian model that stands in for it.

Whatever the drift and the diffusion, x is linear in the forcings z. So each step's law is replaced
by a linear Gaussian one (`laws`), and each observation by a Gaussian factor on x (`sites`). One
Riccati pass over the modes then says what all later data make of each z (`passes`), and the
particles draw z from its true law times that (`walk`). This is the psi-auxiliary filter of Vihola,
Helske and Franks (2020). See docs/methods.md.

The stand-in is made anew at each run's own parameters. All that is trained are the sites'
cavities, which say where each observation's density must be matched.
"""
