"""Gap studies: Q_cvx against Q_disc, over a run and state by state."""
