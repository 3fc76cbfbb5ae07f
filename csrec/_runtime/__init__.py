"""What every layer needs from the machine: checks, memory, threads, progress, costs and pickles."""
