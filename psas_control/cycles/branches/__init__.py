"""Following a cycle in a parameter, through its bifurcations."""
