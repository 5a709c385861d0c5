"""The paper's guarantees, checked against what the plant did."""
