"""The tools whose cases are MATLAB scripts: MATPOWER and the Power System Toolbox."""
