"""The guided proposal, which draws increments in the light of the data. See docs/methods.md.

It approximates the locally optimal proposal, the law of a period's increments given its own
observation (Doucet, Godsill and Andrieu, 2000), and a twist adds what later observations say.

`guide` states what it needs to know of a model. `square_root`, `returns`, `realized` and `direct`
supply that for each part, `increments` draws, and `proposal` joins them for the filter.
`means` draws the steps of the log model instead, and `implicit` those of the implicit scheme.
"""
