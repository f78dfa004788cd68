"""The two models as PyMC graphs, and what samplers and analyses need to know of them."""
