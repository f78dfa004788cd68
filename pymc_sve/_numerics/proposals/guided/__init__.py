"""The guided proposal, which draws increments in the light of the data. See docs/methods.md.

It approximates the locally optimal proposal, the law of a period's increments given its own
observation (Doucet, Godsill and Andrieu, 2000), and a twist adds what later observations say.

`guide` states what it needs to know of a model. The `given_` files supply that for each
measurement, and a dynamics does so itself. `increments` draws, and `proposal` joins them for the
filter. `log_steps` and `heston_steps` draw the steps of those two models instead.
"""
