"""The physics of generating units: their kinds, windings and governors."""
