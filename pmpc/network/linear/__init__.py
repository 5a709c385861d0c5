"""The linear algebra of a network: its state-space model, and its reduction to the machines."""
