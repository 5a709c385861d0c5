"""The full dynamic model of ANDES, in the place of the swing model."""
