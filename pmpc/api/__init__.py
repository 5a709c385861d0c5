"""The public studies, and their results, which can print, plot and save themselves."""
