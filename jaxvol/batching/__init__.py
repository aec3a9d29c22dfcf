"""Where and how work runs: devices, cores, hosts, memory budgets and checkpoints."""
