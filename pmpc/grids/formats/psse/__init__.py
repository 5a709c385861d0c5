"""PSS/E: power-flow files (.raw) and dynamics files (.dyr)."""
