"""`rcdh benchmark`: protocols, tables, plots, and the baselines that only it runs."""
