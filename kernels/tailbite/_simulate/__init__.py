"""Error rates: a channel, and Monte Carlo trials over it."""
